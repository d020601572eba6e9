package radio

import (
	"fmt"
	"slices"
	"strings"
	"time"
)

// Link is both directions: Up from the robot, and Down to it.
type Link struct{ Up, Down Config }

// Uplink returns a link whose way down has the loss, outage and delay of its way
// up, and no limit on its rate.
func Uplink(up Config) Link {
	down := up
	down.Policer, down.Buffer, down.Rate, down.Trace = Policer{}, 0, 0, nil
	return Link{Up: up, Down: down}
}

// Cellular returns a link whose way up follows a trace, with 20 ms each way.
func Cellular(up *Trace) Link { return Uplink(Config{Trace: up, Delay: 20 * time.Millisecond}) }

// Calm returns the link with only its mean rates and its delays. Hosts should meet
// on that: lost discovery takes seconds to repeat, and a delay that begins later
// passes for a queue.
func (l Link) Calm() Link {
	calm := func(c Config) Config { return Config{Rate: c.MeanRate(), Delay: c.Delay} }
	return Link{Up: calm(l.Up), Down: calm(l.Down)}
}

// Load is a topic that is written at a steady pace.
type Load struct {
	Size     int // bytes
	Hz       float64
	Reliable bool
	Depth    int
}

// Odometry runs beside the camera of every scenario.
var Odometry = Load{Size: 200, Hz: 50, Reliable: true, Depth: 10}

// Scenario is a link, and the camera that it is judged with.
type Scenario struct {
	Name   string
	Link   Link
	Camera Load
}

// Scenarios returns the named links.
func Scenarios() []Scenario {
	link := func(mbit int64, ms time.Duration, loss, run float64) Link {
		return Uplink(Config{Rate: mbit * 1e6, Delay: ms * time.Millisecond, Loss: loss, LossRun: run})
	}
	return []Scenario{
		{"lossy-be", link(50, 3, 0.01, 0), Load{Size: 300_000, Hz: 10, Depth: 1}},
		{"lossy-overload", link(20, 10, 0.02, 0), Load{Size: 300_000, Hz: 30, Reliable: true, Depth: 1}},
		{"far-lossy", link(50, 25, 0.02, 0), Load{Size: 300_000, Hz: 10, Reliable: true, Depth: 10}},
		{"bursty", link(50, 3, 0.03, 10), Load{Size: 300_000, Hz: 10, Reliable: true, Depth: 10}},
		{"satellite", link(5, 300, 0.005, 0), Load{Size: 40_000, Hz: 10, Reliable: true, Depth: 10}},
		{"far", link(10, 40, 0, 0), Load{Size: 100_000, Hz: 30, Depth: 1}},
	}
}

// Named returns one of the Scenarios.
func Named(name string) (Scenario, error) {
	all := Scenarios()
	if i := slices.IndexFunc(all, func(s Scenario) bool { return s.Name == name }); i >= 0 {
		return all[i], nil
	}
	var names []string
	for _, s := range all {
		names = append(names, s.Name)
	}
	return Scenario{}, fmt.Errorf("no link is named %q: there are %s", name, strings.Join(names, ", "))
}
