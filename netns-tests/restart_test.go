package netnstests

import (
	"io"
	"net/http"
	"os"
	"path/filepath"
	"regexp"
	"strings"
	"testing"

	"github.com/shaperd/shaperd/netns-tests/internal/lab"
)

func expectWords(t *testing.T, text string, patterns ...string) {
	t.Helper()
	for _, pattern := range patterns {
		if !regexp.MustCompile(pattern).MatchString(text) {
			t.Errorf("want %q in:\n%s", pattern, text)
		}
	}
}

// addOnce asks for five samples of /view from the base, always with the same id.
func addOnce(t *testing.T, n *lab.Network) {
	t.Helper()
	response, err := n.Base.HTTP().Post("http://192.0.2.1:7399/v1/poll/add?topic=/view&count=5&id=click", "", nil)
	must(t, err)
	defer response.Body.Close()
	if body, _ := io.ReadAll(response.Body); response.StatusCode != http.StatusOK {
		t.Fatalf("%s: %s", response.Status, body)
	}
}

func TestPollsSurviveARestart(t *testing.T) {
	t.Parallel()
	for name, c := range map[string]struct {
		end      func(*lab.Daemon)
		size     int
		reliable bool
	}{"kill": {(*lab.Daemon).Kill, 100_000, true}, "stop": {(*lab.Daemon).Stop, 200, false}} {
		t.Run(name, func(t *testing.T) {
			lab.EachStack(t, func(t *testing.T, n *lab.Network, stack lab.Stack) {
				view := lab.Topic{Name: "rt/view", Size: c.size, Hz: 20, Reliable: c.reliable, Depth: 20}
				shut, thinned := view, view
				shut.Name, thinned.Name, thinned.Size = "rt/shut", "rt/thinned", 200
				shaperd := n.Robot.ShaperdConfig(pollConfig)
				pub, sub := n.Robot.Publisher(stack, view, shut, thinned), n.Base.Subscriber(stack, view, shut, thinned)
				lab.Connect(pub, sub)
				addOnce(t, n)
				shaperd.CLI("poll", "set", "/shut", "0")
				pollFrom(n, n.Base, "limit", "/thinned", "--every-nth", "5")
				pub.Write(view, 2)
				sub.Expect(view, 2, patience)
				if c.reliable && !pub.Acked(view, patience) {
					t.Fatal("the samples were not acknowledged")
				}

				c.end(shaperd)
				shaperd.Start()
				pub.Write(shut, 10) // at once: the new daemon knows no name yet
				addOnce(t, n)
				pub.Write(view, 10)
				if got := expectCount(t, sub, view, 5); !got.Are(1, 5) {
					t.Errorf("received %v", got)
				}
				expectCount(t, sub, shut, 0)
				pub.Write(thinned, 11)
				expectCount(t, sub, thinned, 3)
				pollFrom(n, n.Base, "add", "/view", "1")
				pub.Write(view, 3)
				expectCount(t, sub, view, 6)
			})
		})
	}
}

func TestARestartShutsARunningStreamAgain(t *testing.T) {
	lab.EachStack(t, func(t *testing.T, n *lab.Network, stack lab.Stack) {
		view := lab.Topic{Name: "rt/view", Size: 30_000, Hz: 20, Reliable: true, Depth: 5}
		shaperd := n.Robot.ShaperdConfig(pollConfig)
		pub, sub := n.Robot.Publisher(stack, view), n.Base.Subscriber(stack, view)
		lab.Connect(pub, sub)
		pollFrom(n, n.Base, "set", "/view", "2")
		pub.Write(view, lab.Forever)
		sub.Await(view, 2, patience)
		shaperd.Kill()
		sub.Await(view, 5, patience) // it fails open
		shaperd.Start()
		started := lab.Now()
		n.Eventually(patience, "thirty samples to be held back", func() bool { return shaperd.Topic(view).Drops.Unpolled >= 30 })
		if leaked := sub.Samples(view).Where(func(s lab.Sample) bool { return s.Stamp() > started }); len(leaked) > 0 {
			t.Errorf("received %v", leaked)
		}
	})
}

func TestControllerChangesSurviveARestart(t *testing.T) {
	lab.EachStack(t, func(t *testing.T, n *lab.Network, stack lab.Stack) {
		config := func(period string) string {
			return plainConfig + "controllers: {slow: {period: " + period + "}}\ntopics: [{match: /event, controller: slow}]"
		}
		events := lab.Topic{Name: "rt/event", Size: 200, Hz: 50, KeepAll: true}
		shaperd := n.Robot.ShaperdConfig(config("10ms"))
		pub, sub := n.Robot.Publisher(stack, events), n.Base.Subscriber(stack, events)
		lab.Connect(pub, sub)
		restart := func(want string) {
			t.Helper()
			shaperd.Kill()
			shaperd.Start()
			expectWords(t, shaperd.CLI("controller", "get", "slow"), "period: "+want)
		}
		shaperd.CLI("controller", "set", "slow", "period=infinite")
		restart("infinite")
		pub.Write(events, 5)
		n.Eventually(patience, "five to be queued", func() bool { return shaperd.Topic(events).QueuedSamples == 5 })
		expectCount(t, sub, events, 0)
		shaperd.CLI("trigger", "slow")
		sub.Expect(events, 5, patience)

		shaperd.CLI("reload")
		restart("10ms")
		shaperd.CLI("controller", "set", "slow", "period=infinite")
		shaperd.WriteConfig(config("20ms"))
		restart("20ms")
		expectWords(t, shaperd.Stderr(), "forgotten.*slow")
	})
}

func TestCleanForgetsPollsAndObserveIgnoresThem(t *testing.T) {
	n := lab.Test(t)
	shaperd := n.Robot.Shaperd()
	file := filepath.Join(filepath.Dir(shaperd.Socket), "control.state")
	shaperd.CLI("poll", "set", "/map", "3")
	if shaperd.TryCLI("clean", "--all").Code == 0 {
		t.Error("a running daemon was cleaned")
	}
	shaperd.Kill()
	before, err := os.ReadFile(file)
	must(t, err)

	shaperd.Args = append(shaperd.Args, "--observe")
	shaperd.Start()
	result := shaperd.TryCLI("poll", "add", "/map", "1")
	expectWords(t, result.Stdout+result.Stderr, "1 left", "--observe, so polls do nothing")
	if result = shaperd.TryCLI("poll", "check", "/map"); result.Code != 1 || !strings.Contains(result.Stderr, "--observe") {
		t.Errorf("poll check: %+v", result)
	}
	shaperd.Stop()
	expectWords(t, shaperd.Stderr(), "observing.*interface=eth0 hook=\\w+")
	if after, _ := os.ReadFile(file); string(after) != string(before) {
		t.Errorf("the state was %s and is %s", before, after)
	}

	shaperd.CLI("clean", "--interface", lab.Uplink)
	if left, _ := os.ReadDir(filepath.Dir(file)); len(left) > 1 { // the socket's lock may stay
		t.Errorf("left behind: %v", left)
	}
	shaperd.Args = shaperd.Args[:len(shaperd.Args)-1]
	shaperd.Start()
	expectWords(t, shaperd.CLI("poll", "limit", "/map", "--max-hz", "0"), "not polled")
}

func TestTheLogAndReloadSayWhatIsShaped(t *testing.T) {
	n := lab.Test(t)
	shaperd := n.Robot.ShaperdConfig("interfaces: [{name: eth0, rate: 20mbit, hook: clsact}, {name: wlan0, max_rate: 5mbit}]")
	logs := func(pattern string) {
		t.Helper()
		n.Eventually(patience, pattern, func() bool { return regexp.MustCompile(pattern).MatchString(shaperd.Stderr()) })
	}
	logs("shaping.*interface=eth0 hook=clsact rate=20mbit")
	logs("absent.*interface=wlan0")
	if result := shaperd.TryCLI("reload"); result.Code != 0 || strings.Count(result.Stderr, "\n") != 1 || !strings.Contains(result.Stderr, "wlan0 is absent") {
		t.Errorf("reload: %+v", result)
	}
	n.Robot.Sh("ip link add wlan0 up type veth peer name ap")
	logs(`shaping.*interface=wlan0 hook=\w+ rate="auto, at most 5mbit"`)
	shaperd.WriteConfig("interfaces: [{name: eth0, rate: 30mbit, hook: clsact}, {name: wlan0}]")
	if result := shaperd.TryCLI("reload"); result.Code != 0 || result.Stderr != "" {
		t.Errorf("reload: %+v", result)
	}
	logs("shaping.*interface=eth0 hook=clsact rate=30mbit")
	shaperd.WriteConfig("")
	expectWords(t, shaperd.TryCLI("reload").Stderr, "nothing is shaped")
}
