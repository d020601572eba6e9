package main

import (
	"fmt"
	"slices"
	"time"

	"github.com/shaperd/shaperd/netns-tests/internal/lab"
)

// mode is what stands between the publisher and the link.
type mode string

const (
	stock  mode = "stock"
	tbf    mode = "tbf"
	tuned  mode = "tuned"
	fixed  mode = "shaperd"
	auto   mode = "auto"
	noGate mode = "no-gate"
	bridge mode = "tcp"   // in place of DDS, so the stacks share its cell
	moved  mode = "mover" // a program that only moves the packets
	// These are fixed and auto with the binary that -against names.
	oldFixed mode = "old"
	oldAuto  mode = "old-auto"
)

var modes = []mode{stock, tbf, tuned, bridge, moved, fixed, auto, noGate, oldFixed, oldAuto}

var modeTitles = map[mode]string{
	stock: "Stock", tbf: "tc tbf", tuned: "Tuned", fixed: "shaperd, rate given", auto: "shaperd", noGate: "shaperd, gate off",
	bridge: "TCP bridge", moved: "Only moved", oldFixed: "Older shaperd, rate given", oldAuto: "Older shaperd",
}

var stackTitles = map[lab.Stack]string{lab.Cyclone: "Cyclone DDS", lab.FastDDS: "Fast DDS", noStack: "Made-up RTPS"}

type scenario struct {
	name, about string
	stacks      []lab.Stack
	modes       []mode
	duration    time.Duration
	alone       bool // other cells would disturb its figures
	measure     func(*trial)
	targets     []target
}

var scenarios = slices.Concat(
	steadyScenarios(), followScenarios(), costScenarios(), wireScenarios(), []*scenario{scaleScenario()}, radioScenarios(), neighbourScenarios(),
	secureScenarios())

// stacksOf returns the stacks on which a mode has a cell of its own.
func (s *scenario) stacksOf(m mode) []lab.Stack {
	if m == bridge {
		return []lab.Stack{noStack}
	}
	return s.stacks
}

type cell struct {
	scenario *scenario
	stack    lab.Stack
	mode     mode
}

func (c cell) String() string {
	if c.mode == bridge {
		return fmt.Sprintf("%s/%s", c.scenario.name, c.mode)
	}
	return fmt.Sprintf("%s/%s/%s", c.scenario.name, c.stack, c.mode)
}

// figure is a measured quantity. Its text is its label and its stored key.
type figure string

const (
	images         figure = "images delivered"
	imagesDue      figure = "images due"
	imageAge50     figure = "image age p50, ms"
	imageAge99     figure = "image age p99, ms"
	odometryShare  figure = "odometry delivered, %"
	odometryAge99  figure = "odometry age p99, ms"
	cameraHz       figure = "publisher's rate, Hz"
	longestWrite   figure = "longest image write(), ms"
	overhead       figure = "wire bytes per payload byte"
	fragments      figure = "IP fragments sent"
	fallRecovery   figure = "odometry under 50 ms after the fall, s"
	riseRecovery   figure = "throughput over 80% after the rise, s"
	tcpRate        figure = "TCP, Mbit/s"
	goodput        figure = "goodput, Mbit/s"
	cpuPerByte     figure = "machine CPU per byte, ns"
	ping50         figure = "ping p50, µs"
	ping99         figure = "ping p99, µs"
	rateError      figure = "rate error, %"
	burst          figure = "largest burst, bytes"
	burst99        figure = "burst p99, bytes"
	packetsFirst   figure = "data packets a second, first subscriber"
	packetsSecond  figure = "data packets a second, second subscriber"
	largestMessage figure = "largest message, bytes"
	linkShare      figure = "offered bytes on the link, %"
	kernelShare    figure = "offered bytes ended in the kernel, %"
	costOfFew      figure = "daemon CPU a packet, 200 writers to 10 hosts, µs"
	costOfMany     figure = "daemon CPU a packet, 2,000 writers to 100 hosts, µs"
	daemonCPU      figure = "daemon CPU, % of a core"
	daemonRSS      figure = "daemon peak RSS, MiB"
)

// The figures of the scenarios on a radio.
const (
	linkUse          figure = "use of the link"
	imageStale50     figure = "image staleness p50, ms"
	imageStale95     figure = "image staleness p95, ms"
	imageStale99     figure = "image staleness p99, ms"
	odometryStale50  figure = "odometry staleness p50, ms"
	odometryStale95  figure = "odometry staleness p95, ms"
	odometryStale99  figure = "odometry staleness p99, ms"
	samplesDelivered figure = "samples delivered"
	completion       figure = "time until all have come, s"
	framesSent       figure = "frames sent up"
	framesRefused    figure = "frames that found the link full"
	framesLate       figure = "frames that the lab delivered late, %"
	radioCPU         figure = "radio's CPU, % of a core"
	withBBR          figure = "TCP has BBR (1) or not (0)"
	shownRate        figure = "daemon's last rate, Mbit/s"
	copies           figure = "daemon's copies for best effort"
	repairs          figure = "daemon's repair packets"
)

// figures lists the rows of the tables, in order.
var figures = slices.Concat([]figure{
	images, laterImages, linkUse, tcpShare, shareSpread, imageAge50, imageAge99, imageStale50, imageStale95, imageStale99, samplesDelivered, completion,
	odometryShare, odometryAge99, odometryStale50, odometryStale95, odometryStale99, cameraHz, longestWrite, overhead, fragments,
	fallRecovery, riseRecovery, tcpRate, goodput, cpuPerByte, ping50, ping99, rateError, burst, burst99,
	packetsFirst, packetsSecond, largestMessage, linkShare, kernelShare, costOfFew, costOfMany,
	framesSent, framesRefused, framesLate, radioCPU, withBBR, shownRate, repairs, copies,
}, dropFigures(), []figure{daemonCPU, daemonRSS})

func milliseconds(d time.Duration) float64 { return d.Seconds() * 1e3 }

func megabits(bytes float64, d time.Duration) float64 { return bytes * 8 / 1e6 / d.Seconds() }
