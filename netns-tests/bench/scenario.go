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
)

var modes = []mode{stock, tbf, tuned, fixed, auto, noGate}

var modeTitles = map[mode]string{
	stock: "Stock", tbf: "tc tbf", tuned: "Tuned", fixed: "shaperd", auto: "shaperd, auto", noGate: "shaperd, gate off",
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

var scenarios = slices.Concat(radioScenarios(), followScenarios(), costScenarios(), wireScenarios(), []*scenario{scaleScenario()})

type cell struct {
	scenario *scenario
	stack    lab.Stack
	mode     mode
}

func (c cell) String() string { return fmt.Sprintf("%s/%s/%s", c.scenario.name, c.stack, c.mode) }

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

// figures lists the rows of the tables, in order.
var figures = []figure{
	images, imageAge50, imageAge99, odometryShare, odometryAge99, cameraHz, longestWrite, overhead, fragments,
	fallRecovery, riseRecovery, tcpRate, goodput, cpuPerByte, ping50, ping99, rateError, burst, burst99,
	packetsFirst, packetsSecond, largestMessage, linkShare, kernelShare, costOfFew, costOfMany, daemonCPU, daemonRSS,
}

func milliseconds(d time.Duration) float64 { return d.Seconds() * 1e3 }

func megabits(bytes float64, d time.Duration) float64 { return bytes * 8 / 1e6 / d.Seconds() }
