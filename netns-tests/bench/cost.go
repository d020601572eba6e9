package main

import (
	"fmt"
	"os"
	"os/exec"
	"regexp"
	"slices"
	"strconv"
	"strings"
	"time"

	"github.com/shaperd/shaperd/netns-tests/internal/lab"
)

// openRate is a shaper's setting on the open link: more than a veth carries.
const openRate = 10e9

const openMTU = 1500

var cycloneOnly = []lab.Stack{lab.Cyclone}

// costScenarios measure what shaping costs the machine.
func costScenarios() []*scenario {
	open := func(name, about string, stacks []lab.Stack, measure func(*trial), targets ...target) *scenario {
		return &scenario{name: name, about: "no limit; " + about, stacks: stacks, modes: []mode{stock, tbf, tuned, moved, fixed, auto},
			duration: 4 * time.Second, alone: true, measure: measure, targets: targets}
	}
	cheapAuto := atLeast(auto, goodput, 0.9).times(goodput, fixed)
	halfOfOld := atMost(auto, daemonCPU, 0.5).times(daemonCPU, oldAuto)
	nearTBF := func(share float64) target { return atLeast(fixed, goodput, share).times(goodput, tbf) }
	return []*scenario{
		open("open-100", "ddsperf, reliable, 100 bytes", cycloneOnly, ddsperfThroughput(100), nearTBF(0.9), cheapAuto),
		open("open-4k", "ddsperf, reliable, 4 kB", cycloneOnly, ddsperfThroughput(4000), cheapAuto),
		open("open-1m", "ddsperf, reliable, 1 MiB", cycloneOnly, ddsperfThroughput(1<<20), nearTBF(0.7), nearTBF(1).asAim(), cheapAuto),
		open("open-fastdds", "Fast DDS, reliable, 1 MiB, at most 8 unacknowledged", []lab.Stack{lab.FastDDS}, peerThroughput,
			nearTBF(0.6), nearTBF(1).asAim(), cheapAuto),
		open("open-ping", "ddsperf ping, which reports half the round trip", cycloneOnly, ddsperfPing,
			atMost(fixed, ping50, 3).times(ping50, tbf), atMost(fixed, ping50, 2).times(ping50, tbf).asAim()),
		{
			name: "paced", about: "50 Mbit/s, given or the link's, and best-effort 300 kB images at 30 Hz",
			stacks: lab.Stacks, modes: []mode{moved, fixed, auto, oldFixed, oldAuto}, duration: 4 * time.Second, alone: true, measure: paced(false),
			targets: []target{under(fixed, daemonCPU, 5), halfOfOld},
		}, {
			name: "paced-modem", about: "the same, with the link's buffer out of sight",
			stacks: lab.Stacks, modes: []mode{auto, oldAuto}, duration: 4 * time.Second, alone: true, measure: paced(true),
			targets: []target{halfOfOld},
		}, {
			name: "one-core", about: "no limit; best-effort 4 MiB at 5 Hz, with the reader on the shaper's core",
			stacks: lab.Stacks, modes: []mode{stock, auto, oldAuto}, duration: 4 * time.Second, alone: true, measure: oneCore,
			targets: []target{atLeast(auto, goodput, 0.95).times(goodput, stock)},
		}, {
			name: "idle", about: "matched nodes that publish nothing",
			stacks: cycloneOnly, modes: []mode{moved, fixed, auto, oldAuto}, duration: 10 * time.Second, alone: true, measure: idle,
			targets: []target{
				under(fixed, daemonCPU, 0.2), under(auto, daemonCPU, 0.2), atMost(auto, daemonCPU, 0.25).times(daemonCPU, oldAuto),
				under(fixed, daemonRSS, 30),
			},
		},
	}
}

// paced limits the link only for a shaper that has to find the rate.
func paced(modem bool) func(*trial) {
	return func(t *trial) {
		const rate = 50e6
		t.shape(rate)
		pub, sub := t.connect(0, 0, lab.Images)
		if t.settling() > 0 {
			t.Base.SetLink(lab.Link{Rate: rate, Modem: modem})
		}
		pub.Write(lab.Images, lab.Forever)
		t.throughput(sub, lab.Images)
	}
}

func oneCore(t *trial) {
	topic := lab.Topic{Name: "rt/cloud", Size: 4 << 20, Hz: 5}
	t.shape(openRate)
	pub, sub := t.connect(0, 0, topic)
	for _, p := range []*lab.Process{pub.Process, sub.Process, t.shaper} {
		if p != nil {
			t.Robot.Run("taskset", "--all-tasks", "--cpu-list", "--pid", "0", strconv.Itoa(p.PID()))
		}
	}
	pub.Write(topic, lab.Forever)
	t.throughput(sub, topic)
}

func peerThroughput(t *trial) {
	topic := lab.Topic{Name: "rt/cloud", Size: 1 << 20, Reliable: true, KeepAll: true, Depth: 8}
	t.shape(openRate)
	pub, sub := t.connect(0, openMTU, topic)
	pub.Write(topic, lab.Forever)
	t.throughput(sub, topic)
}

func idle(t *trial) {
	t.shape(50e6)
	t.connect(0, 0, lab.Images, lab.Odometry)
	time.Sleep(2 * time.Second)
	defer t.watchDaemon()()
	time.Sleep(t.duration)
}

func (t *trial) throughput(sub *lab.Peer, topic lab.Topic) {
	time.Sleep(max(t.settling(), time.Second))
	start, stop := lab.Now(), t.watchMachine()
	time.Sleep(t.duration)
	stop(float64(sub.Samples(topic).Between(start, lab.Now()).Bytes()))
}

// watchMachine starts to measure goodput and its cost. Stop takes the bytes
// that were delivered meanwhile.
func (t *trial) watchMachine() (stop func(bytes float64)) {
	start, stopDaemon := time.Now(), t.watchDaemon()
	idleBefore, cores := t.idleTime()
	return func(bytes float64) {
		stopDaemon()
		elapsed := time.Since(start)
		idleAfter, _ := t.idleTime()
		t.figures[goodput] = megabits(bytes, elapsed)
		if bytes > 0 {
			t.figures[cpuPerByte] = float64(elapsed*time.Duration(cores)-(idleAfter-idleBefore)) / bytes
		}
	}
}

// idleTime sums what the cores have not worked. A tickless kernel times that
// exactly, whereas it only samples busy time.
func (t *trial) idleTime() (sum time.Duration, cores int) {
	stat, err := os.ReadFile("/proc/stat")
	t.check(err)
	var skip, idle, wait, stolen int64
	_, err = fmt.Sscanf(string(stat), "cpu %d %d %d %d %d %d %d %d", &skip, &skip, &skip, &idle, &wait, &skip, &skip, &stolen)
	t.check(err)
	return time.Duration(idle+wait+stolen) * 10 * time.Millisecond, strings.Count(string(stat), "\ncpu")
}

// The lines that ddsperf prints each second.
var (
	subReport  = regexp.MustCompile(` total (\d+) lost `)
	pingReport = regexp.MustCompile(` 50% +([\d.]+)us .* 99% +([\d.]+)us`)
)

func (t *trial) ddsperf(host *lab.Host, args ...string) *lab.Process {
	cmd := exec.Command("ddsperf", args...)
	cmd.Env = []string{} // the user's DDS settings stay out
	if t.mode == tuned {
		const fragmentOverhead = 128 // as in the Cyclone peer
		size := lab.Node{}.Tuned(0, openMTU).MaxMessage
		cmd.Env = []string{fmt.Sprintf("CYCLONEDDS_URI=<General><MaxMessageSize>%[1]dB</MaxMessageSize>"+
			"<MaxRexmitMessageSize>%[1]dB</MaxRexmitMessageSize><FragmentSize>%[2]dB</FragmentSize></General>", size, size-fragmentOverhead)}
	}
	return host.Start(cmd)
}

// reports waits for the first n of ddsperf's reports, and returns a column.
func (t *trial) reports(p *lab.Process, report *regexp.Regexp, n, column int) (values []float64) {
	var lines [][]string
	t.Eventually(time.Duration(n+10)*time.Second, "ddsperf's reports", func() bool {
		lines = report.FindAllStringSubmatch(p.Stdout(), n)
		return len(lines) == n
	})
	for _, line := range lines {
		value, err := strconv.ParseFloat(line[column], 64)
		t.check(err)
		values = append(values, value)
	}
	return values
}

// seconds returns the number of reports to pass over, and the number in all.
func (t *trial) seconds() (skip, all int) {
	skip = max(1, int(t.settling().Seconds()))
	return skip, skip + int(t.duration.Seconds())
}

func ddsperfThroughput(size int) func(*trial) {
	return func(t *trial) {
		t.shape(openRate)
		sub := t.ddsperf(t.Base, "-1", "sub")
		t.ddsperf(t.Robot, "-k", "all", "pub", "size", strconv.Itoa(size))
		skip, all := t.seconds()
		t.reports(sub, subReport, skip, 1)
		stop := t.watchMachine()
		totals := t.reports(sub, subReport, all, 1)
		stop((totals[all-1] - totals[skip-1]) * float64(size))
	}
}

// ddsperfPing reports the median over the seconds of each percentile.
func ddsperfPing(t *trial) {
	t.shape(openRate)
	t.ddsperf(t.Base, "pong")
	ping := t.ddsperf(t.Robot, "ping")
	skip, all := t.seconds()
	for column, f := range []figure{ping50, ping99} {
		values := t.reports(ping, pingReport, all, column+1)[skip:]
		slices.Sort(values)
		t.figures[f] = values[len(values)/2]
	}
}
