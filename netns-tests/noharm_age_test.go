package netnstests

import (
	"os"
	"path/filepath"
	"testing"
	"time"

	"github.com/shaperd/shaperd/netns-tests/internal/lab"
)

const (
	// overloadOnset is how long an overload may be taken for a burst.
	overloadOnset = 3 * time.Second
	// overloadWatched is how long it is measured after that.
	overloadWatched = 2500 * time.Millisecond
)

// The writer's history holds a second of samples, so the oldest would expire on the way.
func TestLastingOverloadLeavesKeepLastFresh(t *testing.T) {
	t.Parallel()
	for name, lifespan := range map[string]time.Duration{"default QoS": 0, "lifespan": time.Second} {
		t.Run(name, func(t *testing.T) {
			lab.EachStack(t, func(t *testing.T, n *lab.Network, stack lab.Stack) {
				// Twice the link.
				camera := lab.Topic{Name: "rt/image", Size: 125_000, Hz: 10, Reliable: true, Depth: 10, Lifespan: lifespan}
				expectNoWorse(t, n, autoRate(5e6), func(t *testing.T, n *lab.Network, _ *lab.Daemon) lab.Samples {
					pub, sub := n.Robot.Publisher(stack, camera), n.Base.Subscriber(stack, camera)
					lab.Connect(pub, sub)
					got := watch(pub, sub, camera, overloadOnset, overloadWatched)
					expectRising(t, sub.Samples(camera))
					return got
				}, asMany, asFresh(camera, 1))
			})
		})
	}
}

// A controller of 2 Mbit/s, and a writer that keeps one sample.
const keepLastProfile = `<profiles xmlns="http://www.eprosima.com">
  <participant profile_name="robot" is_default_profile="true"><rtps>
    <flow_controller_descriptor_list><flow_controller_descriptor>
      <name>radio</name><scheduler>ROUND_ROBIN</scheduler>
      <max_bytes_per_period>2500</max_bytes_per_period><period_ms>10</period_ms>
    </flow_controller_descriptor></flow_controller_descriptor_list>
  </rtps></participant>
  <data_writer profile_name="/scan">
    <topic><historyQos><kind>KEEP_LAST</kind><depth>1</depth></historyQos></topic>
    <qos><publishMode><kind>ASYNCHRONOUS</kind><flow_controller_name>radio</flow_controller_name></publishMode></qos>
  </data_writer>
</profiles>`

func TestImportedControllerIsAsFreshAsTheOriginal(t *testing.T) {
	t.Parallel()
	for name, reliable := range reliabilities {
		t.Run(name, func(t *testing.T) {
			n := lab.Test(t)
			profile := filepath.Join(n.Dir, "profile.xml")
			must(t, os.WriteFile(profile, []byte(keepLastProfile), 0o644))
			imported := autoConfig + n.Robot.Run(n.ShaperdPath(), "import", profile)

			// Over twice what the controller passes.
			scan := lab.Topic{Name: "rt/scan", Size: 1800, Hz: 300, Reliable: reliable}
			expectNoWorse(t, n, setup{config: imported}, func(t *testing.T, n *lab.Network, shaperd *lab.Daemon) lab.Samples {
				writer := lab.Node{Stack: lab.FastDDS, Pub: []lab.Topic{scan}}
				if shaperd == nil {
					writer.FlowLimit = 2e6
				}
				pub, sub := n.Robot.Peer(writer), n.Base.Subscriber(lab.FastDDS, scan)
				lab.Connect(pub, sub)
				got := watch(pub, sub, scan, time.Second, 1500*time.Millisecond)
				expectRising(t, sub.Samples(scan))
				if unbroken(got) {
					t.Errorf("received %v: nothing was given up", got)
				}
				return got
			}, asMany, asFresh(scan, 2*0.010*scan.Hz)) // a sample's packets may straddle two periods
		})
	}
}

// A reliable Fast DDS reader of depth 1 gives up the sample that it holds at
// the first fragment of the next, so one that takes on a timer needs them uncut.
func TestUncutTopicReachesAReaderThatTakesOnATimer(t *testing.T) {
	t.Parallel()
	for _, s := range []setup{autoRate(20e6), givenRate(20e6)} {
		t.Run(s.name, func(t *testing.T) {
			camera := lab.Topic{Name: "rt/image", Size: 60_000, Hz: 30, Reliable: true}
			viewed := camera
			viewed.TakeHz = 23
			uncut := s.withRules("topics: [{match: /image, cut: false}]")
			expectNoWorse(t, lab.Test(t), uncut, func(t *testing.T, n *lab.Network, _ *lab.Daemon) lab.Samples {
				pub, sub := n.Robot.Publisher(lab.FastDDS, camera), n.Base.Subscriber(lab.FastDDS, viewed)
				lab.Connect(pub, sub)
				got := watch(pub, sub, camera, 500*time.Millisecond, 2*time.Second)
				expectRising(t, got)
				return got
			}, asMany)
		})
	}
}
