package main

import (
	"fmt"
	"net/netip"
	"time"

	"github.com/shaperd/shaperd/netns-tests/internal/lab"
	"github.com/shaperd/shaperd/rtps"
)

const noStack lab.Stack = "none"

func scaleScenario() *scenario {
	return &scenario{
		name: "scale", about: "20,000 samples of 1 kB a second, from each writer in turn",
		stacks: []lab.Stack{noStack}, modes: []mode{fixed}, duration: 4 * time.Second, alone: true,
		targets: []target{atMost(fixed, costOfMany, 1.2).times(costOfFew, fixed)},
		measure: func(t *trial) {
			t.shape(500e6)
			t.Base.Sh(fmt.Sprintf("for i in $(seq 100 199); do ip addr add 192.0.2.$i/24 dev %s; done", lab.Uplink))
			t.Base.ListenUDP("udp4", ":7600") // never read, so that the base sends no ICMP errors
			t.figures[costOfFew], t.figures[costOfMany] = t.packetCost(200, 10), t.packetCost(2000, 100)
		},
	}
}

// packetCost returns the daemon's CPU time for each packet sent, in microseconds.
func (t *trial) packetCost(writers, destinations int) float64 {
	const perTick, tick = 20, time.Millisecond
	conn, payload := t.Robot.ListenUDP("udp4", ":0"), make([]byte, 1000)
	header := rtps.Header{Version: 0x0203, Prefix: rtps.Prefix{byte(destinations)}}.Append(make([]byte, 0, 1500))
	sent := 0
	send := func(span time.Duration) {
		ticker := time.NewTicker(tick)
		defer ticker.Stop()
		for range span / tick {
			for range perTick {
				w := sent % writers
				d := rtps.Data{Writer: rtps.EntityID(w+1)<<8 | 3, Seq: int64(sent/writers + 1), Payload: payload}
				to := netip.AddrFrom4([4]byte{192, 0, 2, byte(100 + w%destinations)})
				_, err := conn.WriteToUDPAddrPort(d.Append(header), netip.AddrPortFrom(to, 7600))
				t.check(err)
				sent++
			}
			<-ticker.C
		}
	}
	send(time.Second)
	cpu, wire := t.daemon.CPU(), t.Robot.Wire()
	send(t.duration)
	return (t.daemon.CPU() - cpu).Seconds() * 1e6 / float64(t.Robot.Wire().Since(wire).SentPackets)
}
