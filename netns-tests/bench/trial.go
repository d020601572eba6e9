package main

import (
	"cmp"
	"fmt"
	"os"
	"path/filepath"
	"runtime"
	"slices"
	"strings"
	"time"

	"github.com/shaperd/shaperd/netns-tests/internal/lab"
)

// settling is how long auto carries traffic before anything is counted.
const settling = 3 * time.Second

// trial is one run of a cell. It is the lab.T of its network.
type trial struct {
	*lab.Network
	cell
	surroundings
	options  *options
	duration time.Duration
	daemon   *lab.Daemon
	shaper   *lab.Process // the daemon, or what stands in for it
	figures  map[figure]float64

	failure  string
	log      strings.Builder
	cleanups []func()
}

// run measures the cell, and returns the result and anything worth printing.
func (c cell) run(o *options) (result, string) {
	t := &trial{cell: c, options: o, duration: cmp.Or(o.duration, c.scenario.duration), figures: map[figure]float64{}}
	untilFatal(func() {
		t.Network = lab.New(t)
		t.scenario.measure(t)
		if t.daemon != nil {
			t.stopDaemon()
		}
	})
	for _, cleanup := range slices.Backward(t.cleanups) {
		untilFatal(cleanup)
	}
	if t.Failed() {
		t.figures = nil
	}
	return result{Figures: t.figures, Error: t.failure}, t.log.String()
}

func untilFatal(f func()) {
	done := make(chan struct{})
	go func() {
		defer close(done)
		f()
	}()
	<-done
}

func (t *trial) Helper()          {}
func (t *trial) Failed() bool     { return t.failure != "" }
func (t *trial) Cleanup(f func()) { t.cleanups = append(t.cleanups, f) }

func (t *trial) Logf(format string, args ...any) { fmt.Fprintf(&t.log, format+"\n", args...) }

func (t *trial) Errorf(format string, args ...any) {
	t.Logf(format, args...)
	t.failure = cmp.Or(t.failure, fmt.Sprintf(format, args...))
}

func (t *trial) Fatalf(format string, args ...any) {
	t.Errorf(format, args...)
	runtime.Goexit()
}

func (t *trial) check(err error) {
	if err != nil {
		t.Fatalf("%v", err)
	}
}

// shape puts the mode's shaper on the robot, set to rate bit/s.
func (t *trial) shape(rate int64) {
	t.record(t.Robot, "")
	switch t.mode {
	case tbf:
		t.Robot.Sh(lab.TBF(lab.Uplink, rate, 50*time.Millisecond))
	case moved:
		t.startMover(rate)
	case fixed, oldFixed:
		t.start(t.Robot.NewDaemon("--interface", lab.Uplink, "--rate", fmt.Sprint(rate, "bit")))
	case auto, oldAuto:
		t.start(t.Robot.NewDaemon("--interface", lab.Uplink))
	}
}

// shapeBy starts shaperd at 47.5 Mbit/s with more lines of config.
func (t *trial) shapeBy(rules string) {
	t.record(t.Robot, "")
	d := t.Robot.NewDaemon()
	d.Args = []string{"--config", d.ConfigPath}
	d.WriteConfig(fmt.Sprintf("interfaces: [{name: %s, rate: 47.5mbit, kernel_gate: %t}]\n%s", lab.Uplink, t.mode != noGate, rules))
	t.start(d)
}

func (t *trial) start(d *lab.Daemon) {
	d.Args, d.Env = append(d.Args, t.options.args...), t.options.env
	if t.mode == oldFixed || t.mode == oldAuto {
		d.Binary = t.options.against
	}
	d.Start()
	t.daemon, t.shaper = d, d.Process
	if t.options.verbose {
		fmt.Fprintf(os.Stderr, "%v: shaperd is pid %d, at %s\n", t.cell, d.PID(), d.Socket)
	}
}

func (t *trial) stopDaemon() {
	_, peak := t.daemon.RSS()
	t.figures[daemonRSS] = float64(peak) / (1 << 20)
	if t.options.verbose {
		t.Logf("%s%s", t.daemon.CLI("status"), t.daemon.Stderr())
	}
	t.daemon.Stop()
}

// record keeps a capture of a host's cable, if the options ask for one.
func (t *trial) record(host *lab.Host, suffix string) {
	if t.options.pcap == "" {
		return
	}
	capture := host.Capture()
	t.Cleanup(func() {
		capture.Stop()
		packets, err := os.ReadFile(capture.Path)
		t.check(err)
		t.check(writeFile(filepath.Join(t.options.pcap, strings.ReplaceAll(t.String(), "/", "_")+suffix+".pcap"), packets))
	})
}

// settling returns how long the mode runs before it is measured.
func (t *trial) settling() time.Duration {
	if t.mode == auto || t.mode == oldAuto {
		return settling
	}
	return 0
}

// node returns a node that is tuned for the link, if that is the mode.
func (t *trial) node(stack lab.Stack, linkRate int64, mtu int) lab.Node {
	if t.mode == tuned {
		return lab.Node{Stack: stack}.Tuned(linkRate, mtu)
	}
	return lab.Node{Stack: stack}
}

// connect starts a publisher on the robot and a subscriber on the base.
func (t *trial) connect(linkRate int64, mtu int, topics ...lab.Topic) (pub, sub *lab.Peer) {
	writer := t.node(t.stack, linkRate, mtu)
	reader := writer
	writer.Pub, reader.Sub = topics, topics
	pub, sub = t.Robot.Peer(writer), t.Base.Peer(reader)
	lab.Connect(pub, sub)
	return pub, sub
}

// watchDaemon starts to measure the daemon's CPU, and returns the way to stop.
func (t *trial) watchDaemon() (stop func()) {
	if t.shaper == nil {
		return func() {}
	}
	start, used := time.Now(), t.shaper.CPU()
	return func() { t.figures[daemonCPU] = 100 * float64(t.shaper.CPU()-used) / float64(time.Since(start)) }
}
