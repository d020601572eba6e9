package shaper_test

import (
	"fmt"
	"log"
	"time"

	"github.com/shaperd/shaperd/shaper"
)

// Two tokens every 10 ms carry five packets.
func Example() {
	var now time.Duration
	s := shaper.New(shaper.Rate{})
	p := shaper.Defaults()
	p.MaxTokens, p.TokensAdded, p.BytesPerToken, p.Period = 2, 2, 1024, 10*time.Millisecond
	c, err := s.NewController(now, p)
	if err != nil {
		log.Fatal(err)
	}
	flow := s.NewFlow(s.NewDestination(now, shaper.Rate{}), shaper.FlowOptions{Controller: c})

	queue := []string{"a", "b", "c", "d", "e"}
	flow.Ready(now, now)
	for ; now != shaper.Never; now = s.Wake(now) {
		for f := s.Next(now); f != nil; f = s.Next(now) {
			fmt.Println(now, queue[0])
			f.Took(1000)
			if queue = queue[1:]; len(queue) == 0 {
				f.Idle(now)
			}
			s.Sent(now, shaper.Cost{WireBytes: 1042, MessageBytes: 1000})
		}
	}
	// Output:
	// 0s a
	// 0s b
	// 10ms c
	// 10ms d
	// 20ms e
}

// With no rules, a flow that sends little goes ahead of one that sends much.
func ExampleScheduler_Next() {
	var now time.Duration
	s := shaper.New(shaper.Rate{BitsPerSecond: 1_000_000})
	laptop := s.NewDestination(now, shaper.Rate{})
	names, sizes := []string{"image", "odometry"}, []int{1250, 125}
	image := s.NewFlow(laptop, shaper.FlowOptions{Tag: 0})
	odometry := s.NewFlow(laptop, shaper.FlowOptions{Tag: 1})

	image.Ready(now, now)
	for i := range 5 {
		if i == 3 {
			odometry.Ready(now, now)
		}
		now = s.Wake(now)
		f := s.Next(now)
		fmt.Println(now, names[f.Tag()])
		f.Took(sizes[f.Tag()])
		if f == odometry {
			f.Idle(now)
		}
		s.Sent(now, shaper.Cost{WireBytes: sizes[f.Tag()]})
	}
	// Output:
	// 0s image
	// 10ms image
	// 20ms image
	// 30ms odometry
	// 31ms image
}

// Small samples of several flows leave in one packet.
func ExampleScheduler_Companion() {
	const now, port = 0, 7411
	s := shaper.New(shaper.Rate{})
	laptop := s.NewDestination(now, shaper.Rate{})
	for tag := range 3 {
		s.NewFlow(laptop, shaper.FlowOptions{Lane: port, Tag: tag}).Ready(now, now)
	}

	var packet []int
	for f := s.Next(now); f != nil; f = s.Companion(now) {
		packet = append(packet, f.Tag())
		f.Took(50)
		f.Idle(now)
	}
	s.Sent(now, shaper.Cost{WireBytes: 192, MessageBytes: 150})
	fmt.Println(packet)
	// Output: [0 1 2]
}

// A trigger releases what has arrived by then, and no more.
func ExampleController_Trigger() {
	s := shaper.New(shaper.Rate{})
	p, _ := shaper.Builtin("on_demand")
	c, err := s.NewController(0, p)
	if err != nil {
		log.Fatal(err)
	}
	flow := s.NewFlow(s.NewDestination(0, shaper.Rate{}), shaper.FlowOptions{Controller: c})

	flow.Ready(time.Second, time.Second)
	fmt.Println("held:", s.Next(time.Minute) == nil)
	c.Trigger(time.Minute)
	fmt.Println("released up to:", s.Next(time.Minute).Released())
	// Output:
	// held: true
	// released up to: 1m0s
}
