package doctor

import (
	"net/netip"
	"slices"
	"strings"
	"testing"
	"unicode"
	"unicode/utf8"

	"github.com/shaperd/shaperd/internal/control/config"
	"github.com/shaperd/shaperd/internal/control/status"
	"github.com/shaperd/shaperd/internal/tools/doctor/evidence"
	"github.com/shaperd/shaperd/rtps"
)

type codes = []Code

var cases = []struct {
	name   string
	change func(*scene)
	want   codes
	says   string
}{
	{"healthy", func(*scene) {}, nil, "No problem found on wlan0. In 10 s wlan0 sent 20.0 Mbit/s of DDS."},
	{"a satellite", func(s *scene) { s.peer.LeastTrip, s.peer.UsualTrip, s.peer.AckDelay = 600*ms, 620*ms, 700*ms }, nil, "620 ms"},
	{"a few pings lost", func(s *scene) { s.lose(3) }, nil, "997 of 1000"},
	{"a busy reader that asks again", func(s *scene) { s.peer.Samples.Lost = 8 }, nil, ""},
	{"bursts that fit", func(s *scene) { s.camera.Busy, s.camera.Full = 0.75, 0.65 }, nil, "On average it fits"},
	{"a packet always in the driver", func(s *scene) { s.camera.Queue = evidence.Queue{Busy: 1, Bytes: 2304} }, nil, ""},
	{"a firewall against pings", func(s *scene) { s.noPings(); s.peer.AckDelay = 0 }, nil, "loss and delay on the way to it are unknown"},
	{"idle nodes", func(s *scene) { s.silence(); s.link.Joined = true }, nil, "Subscribe from the other host"},
	{"the subscriber's host", func(s *scene) {
		s.link.Sent, s.link.Received, s.link.Senders, s.peer.Sent, s.peer.Received = nil, s.link.Sent, nil, 0, 20e6
	}, nil, "Most samples come from 192.0.2.2"},
	{"unnamed", func(s *scene) { s.fullWiFi(); s.link.Sent[0].DDSName, s.camera.Topics = "", []string{""} }, codes{Overloaded, BlockedPublisher}, "- An unnamed topic took"},
	{"a cable in the robot", func(s *scene) { s.addInterface("eth0", evidence.Plain, "") }, nil, "DDS also leaves by eth0"},
	{"a macvlan", func(s *scene) { s.addInterface("mv0", evidence.Plain, "wlan0") }, nil, ""},
	{"another program's dead address", func(s *scene) { s.link.Unresolved = []netip.Addr{docker} }, nil, ""},

	{"full Wi-Fi", (*scene).fullWiFi, codes{Overloaded, BlockedPublisher}, "what fills it is /image"},
	{"full Wi-Fi, observed", func(s *scene) { s.fullWiFi(); s.shape(); s.Daemon.After.Observe = true }, codes{Overloaded, BlockedPublisher}, "without --observe"},
	{"full Wi-Fi, no pings", func(s *scene) { s.fullWiFi(); s.noPings() }, codes{Overloaded, BlockedPublisher}, "/odom, from the same process, left 120 ms"},
	{"full Wi-Fi, and another program's dead address", func(s *scene) { s.fullWiFi(); s.link.Unresolved = []netip.Addr{docker} }, codes{Overloaded, BlockedPublisher}, ""},
	{"full Wi-Fi that drops a train of pings", func(s *scene) { s.fullWiFi(); s.peer.Capacity, s.peer.Large.Lost = 0, 20 }, codes{Overloaded, BlockedPublisher}, ""},
	{"full Wi-Fi, and loss", func(s *scene) { s.fullWiFi(); s.peer.Capacity = 0; s.lose(20) }, codes{Overloaded, Loss, IPFragments, BestEffort, BlockedPublisher}, ""},
	{"a named node", func(s *scene) { s.fullWiFi(); s.imageWriter().Node = "/cam" }, codes{Overloaded, BlockedPublisher}, "(node /cam)"},
	{"a container behind a full qdisc", func(s *scene) { s.link.Qdisc = evidence.Queue{Busy: 1, Bytes: 1e6} }, codes{Overloaded}, "100% of the time"},
	{"a full modem", func(s *scene) { s.fullModem(); s.lose(100) }, codes{Overloaded}, "carries about 5.00 Mbit/s"},
	{"a modem with no room for large pings", func(s *scene) { s.fullModem(); s.peer.Capacity, s.peer.Large.Lost = 0, 170 }, codes{Overloaded}, "385 ms"},
	{"a full modem, no pings", func(s *scene) { s.noPings(); s.peer.AckDelay, s.peer.Samples.Lost = 400*ms, 25 }, codes{Overloaded}, "both slow and lost"},
	{"slow answers, no pings", func(s *scene) { s.noPings(); s.peer.AckDelay = 400 * ms }, codes{Delay}, "400 ms to acknowledge"},
	{"a short queue", func(s *scene) { s.peer.Capacity = 10e6; s.lose(40) }, codes{Overloaded}, "The rest is dropped"},
	{"a fair queue", func(s *scene) { s.peer.Capacity, s.peer.AckDelay = 20e6, 400*ms }, codes{Overloaded}, ""},
	{"filled by the other host", func(s *scene) { s.fullModem(); s.peer.Sent, s.peer.Received = 1e4, 5e6 }, codes{Overloaded}, "look on 192.0.2.2"},
	{"filled by a transfer", func(s *scene) {
		s.link.Qdisc = evidence.Queue{Busy: 1, Bytes: 1e6}
		s.link.Flows = []evidence.Flow{{Protocol: evidence.TCP, To: netip.AddrPortFrom(laptop, 22), Process: "scp, pid 9", BitRate: 50e6}}
	}, codes{Overloaded}, "not by DDS"},
	{"somebody else's queue", func(s *scene) { s.peer.UsualTrip = 200 * ms }, codes{Delay}, "2 ms at best"},

	{"loss", func(s *scene) { s.lose(20) }, codes{Loss, IPFragments, BestEffort}, "about 1.0% of its packets"},
	{"slight loss", func(s *scene) { s.lose(5) }, codes{BestEffort}, "about 58% of them arrive"},
	{"loss, no pings", func(s *scene) { s.noPings(); s.peer.Samples.Lost = 10 }, codes{Loss, IPFragments, BestEffort}, "10 of 500 small samples"},
	{"loss, reliable", func(s *scene) {
		s.lose(20)
		s.link.Sent[0].Reliable, s.imageWriter().Reliable, s.imageReader().Reliable, s.link.Late[image] = true, true, true, 2000*ms
	}, codes{Loss, IPFragments, BlockedPublisher}, "2.0 s after"},
	{"loss, a best-effort reader of a reliable writer", func(s *scene) { s.lose(20); s.link.Sent[0].Reliable = true }, codes{Loss, IPFragments, BestEffort}, ""},
	{"loss, secured", func(s *scene) { s.lose(20); s.link.Sent, s.link.Sealed, s.link.SealedFragments = nil, 20e6, true }, codes{Loss, IPFragments}, "MaxMessageSize"},
	{"no fragments pass", func(s *scene) { s.peer.Fragmented.Lost = 50 }, codes{IPFragments}, "do not reach 192.0.2.2"},
	{"no large packets pass", func(s *scene) { s.peer.Large.Lost = 200 }, codes{MTU}, "mtu: 1200"},

	{"another interface", func(s *scene) { s.addInterface("eth0", evidence.Plain, ""); s.silence() }, codes{OtherInterface}, "run --interface eth0"},
	{"idle on another interface", func(s *scene) { s.silence(); s.addInterface("eth0", evidence.Plain, "").Joined = true }, codes{OtherInterface}, "on eth0, and not on wlan0"},
	{"a VPN", func(s *scene) { s.addInterface("wg0", evidence.Tunnel, "") }, codes{InVPN}, "run --interface wg0"},
	{"a VLAN", func(s *scene) { s.addInterface("wlan0.5", evidence.VLAN, "wlan0"); s.silence(); s.link.Tagged = 20e6 }, codes{InVLAN}, "run --interface wlan0.5"},
	{"a guest's VLAN", func(s *scene) { s.silence(); s.link.Tagged = 20e6 }, codes{InVLAN}, "had a VLAN tag"},
	{"Zenoh", func(s *scene) { s.silence(); s.link.Flows = []evidence.Flow{{Protocol: evidence.Zenoh, BitRate: 500}} }, codes{OverZenoh}, "does not shape"},
	{"Zenoh in a VPN", func(s *scene) {
		s.silence()
		s.addInterface("wg0", evidence.Tunnel, "").Flows = []evidence.Flow{{Protocol: evidence.Zenoh, BitRate: 500}}
	}, codes{OverZenoh}, "leaves wg0 as Zenoh"},
	{"a little Zenoh", func(s *scene) { s.link.Flows = []evidence.Flow{{Protocol: evidence.Zenoh, BitRate: 500}} }, nil, "as Zenoh"},
	{"TCP", func(s *scene) { s.link.Flows = []evidence.Flow{{Protocol: evidence.DDSOverTCP, BitRate: 9e6}} }, codes{OverTCP}, ""},
	{"no DDS", (*scene).silence, codes{NoDDS}, "printenv"},
	{"down", func(s *scene) { s.silence(); s.link.Up = false }, codes{NoDDS}, "wlan0 is down"},

	{"a dead address on the link", func(s *scene) {
		s.advertiseDocker()
		s.link.Unresolved, s.camera.Queue, s.camera.Full = []netip.Addr{docker}, evidence.Queue{Busy: 1, Bytes: 2e5}, 1
	}, codes{DeadAddress, BlockedPublisher}, "Nodes on 192.0.2.2 advertise 172.17.0.1"},
	{"a dead address that small samples wait for", func(s *scene) {
		s.advertiseDocker()
		s.link.Unresolved, s.camera.Queue = []netip.Addr{docker}, evidence.Queue{Busy: 1, Bytes: 5e4}
	}, codes{DeadAddress}, ""},
	{"a dead address beyond it", func(s *scene) {
		s.advertiseDocker()
		s.link.Peers = append(s.link.Peers, evidence.Peer{Addr: docker, Sent: 20e6, Small: evidence.Count{Sent: 9, Lost: 9}})
	}, codes{DeadAddress}, "interfaceWhiteList"},
	{"a second address", func(s *scene) {
		s.advertiseDocker()
		s.link.Peers = append(s.link.Peers, *s.peer)
		s.link.Peers[1].Addr = docker
	}, codes{SentTwice}, ""},
	{"a host that has gone", func(s *scene) { s.noPings(); s.peer.Heard, s.peer.AckDelay = false, 0 }, codes{DeadAddress}, "ping 192.0.2.2"},
	{"unread multicast", func(s *scene) {
		s.link.Groups = []evidence.Group{{Topic: image, BitRate: 9e6}, {Topic: odom, BitRate: 1e6, Read: true}, {BitRate: 1e6}}
	}, codes{UnreadMulticast}, "9.00 Mbit/s of multicast"},
	{"multicast, and a host that has not told its topics", func(s *scene) {
		s.link.Heard, s.link.Groups = append(s.link.Heard, docker), []evidence.Group{{Topic: image, BitRate: 9e6}}
	}, nil, "172.17.0.1 has not told"},
	{"unread multicast, shaped", func(s *scene) { s.shape(); s.link.Groups = []evidence.Group{{Topic: image, BitRate: 9e6}} }, codes{UnreadMulticast}, "AllowMulticast"},
	{"multicast, with nobody asked", func(s *scene) { s.Asked, s.link.Groups = false, []evidence.Group{{Topic: image, BitRate: 9e6}} }, nil, ""},

	{"rules that match", func(s *scene) { s.Config.Rules = []string{"/im*", "rt/odom", "*"} }, nil, ""},
	{"a misspelt rule", func(s *scene) { s.Config.Rules = []string{"/imgae"} }, codes{UnmatchedRule}, `match: "/image"`},
	{"a rule with no slash", func(s *scene) { s.Config.Rules = []string{"odom"} }, codes{UnmatchedRule}, `match: "/odom"`},
	{"a rule for nothing", func(s *scene) { s.Config.Rules = []string{"/lidar/*"} }, codes{UnmatchedRule}, "publishes /image and /odom"},
	{"a hidden rule", func(s *scene) { s.Config.Rules = []string{"/*", "/odom"} }, codes{UnmatchedRule}, `taken by the rule for "/*"`},
	{"a rule on the wrong host", func(s *scene) {
		s.imageReader().Writer, s.imageReader().Topic, s.Config.Rules = true, "rt/cmd_vel", []string{"/cmd_vel"}
	}, codes{UnmatchedRule}, "is published on 192.0.2.2"},
	{"a rule beside unnamed topics", func(s *scene) { s.link.Sent[1].DDSName, s.Config.Rules = "", []string{"/lidar"} }, nil, "matches no topic"},
	{"many rules for nothing", func(s *scene) { s.Config.Rules = strings.Fields("/a /b /c /d /e /f") }, codes{UnmatchedRule, UnmatchedRule, UnmatchedRule, UnmatchedRule}, `"/d", "/e" and "/f"`},
	{"a bad file", func(s *scene) { s.Config = evidence.Config{Name: "a.yaml", Mistake: "a.yaml:3: no"} }, codes{BadConfig}, "shaperd check a.yaml"},
	{"a warning", func(s *scene) { s.Config.Warnings = []string{"odd"} }, nil, "- odd."},

	{"a reliable reader", func(s *scene) { s.imageReader().Reliable = true }, codes{QoS}, "asks for reliable delivery"},
	{"a durable reader", func(s *scene) { s.imageReader().Durable = true }, codes{QoS}, "is transient local"},
	{"another type", func(s *scene) { s.imageReader().Type = "U" }, codes{QoS}, "takes the type U"},
	{"another domain", func(s *scene) { s.imageReader().Type, s.imageReader().Domain = "U", 1 }, nil, ""},
	{"one writer of two matches", func(s *scene) { s.Endpoints = append(s.Endpoints, *s.imageWriter()); s.imageWriter().Type = "U" }, nil, ""},
	{"a short lifespan", func(s *scene) { s.fullModem(); s.imageWriter().Lifespan = 300 * ms }, codes{Overloaded, QoS}, "expire on the way"},
	{"a short lease", func(s *scene) { s.fullModem(); s.imageWriter().ManualLease = 300 * ms }, codes{Overloaded, QoS}, "for dead"},
	{"KEEP_ALL", func(s *scene) {
		s.fullModem()
		s.imageWriter().Reliable, s.imageWriter().History = true, rtps.KeepAll
	}, codes{Overloaded, QoS}, "max_age"},

	{"an old kernel", func(s *scene) { s.Kernel.Hooks = []evidence.Hook{{Name: "tcx", Lacks: "6.6"}, {Name: "clsact"}} }, nil, ""},
	{"no BPF", func(s *scene) { s.Kernel.Hooks = []evidence.Hook{{Name: "clsact", Lacks: "BPF"}, {Name: "mirred"}} }, nil, "works without, by the mirred hook"},
	{"no hook", func(s *scene) { s.Kernel.Hooks = []evidence.Hook{{Name: "mirred", Lacks: "U32"}} }, codes{KernelLacks}, "The mirred hook: U32."},
	{"no privilege", func(s *scene) { s.Kernel = evidence.Kernel{Refusal: "denied", Unprivileged: true} }, nil, "was not tried"},
	{"no TUN", func(s *scene) { s.Kernel.Refusal = "modprobe tun" }, codes{KernelLacks}, "modprobe tun"},

	{"shaped and healthy", func(s *scene) { s.shape() }, nil, "nothing to put right"},
	{"drops before the watch", func(s *scene) {
		s.shape().Drops.Superseded, s.Daemon.Before.Topics[0].Subscribers[0].Drops.Superseded = 500, 500
	}, nil, "nothing to put right"},
	{"overload, cured", func(s *scene) { t := s.shape(); t.Drops.Superseded, t.SentSamples, s.peer.Capacity = 220, 1080, 20e6 }, nil,
		"shaperd is helping. /image offers 72.0 Mbit/s, more than fits, so shaperd sends its newest samples: 8.0 Hz of 30 Hz."},
	{"a full satellite link, cured", func(s *scene) {
		s.shape().Drops.Superseded, s.peer.Capacity, s.peer.LeastTrip, s.peer.UsualTrip = 220, 20e6, 600*ms, 620*ms
	}, nil, "keeps /odom on time"},
	{"loss, cured", func(s *scene) { s.lose(20); s.shape().CopyPackets, s.shapedLink().CopyPackets = 30000, 30000 }, nil, "30000 spare copies"},
	{"loss, with no copies", func(s *scene) { s.lose(20); s.shape() }, codes{BestEffort}, "copies: 3"},
	{"hopeless loss", func(s *scene) { s.lose(600); s.shape().CopyPackets = 45000 }, codes{Loss, BestEffort}, "Move closer"},
	{"a dead address, cured", func(s *scene) { s.shape(); s.advertiseDocker(); s.link.Unresolved = []netip.Addr{docker} }, nil, "It keeps dead addresses"},
	{"a dead address, cured at a fixed rate", func(s *scene) {
		s.shape()
		s.shapedLink().Rate.Source, s.peer.Capacity = "fixed", 0
		s.link.Unresolved, s.camera.Queue = []netip.Addr{docker}, evidence.Queue{Busy: 1, Bytes: 5e4}
	}, nil, ""},
	{"a dead address beyond the link, cured", func(s *scene) {
		s.shape()
		s.advertiseDocker()
		t := &s.Daemon.After.Topics[0]
		t.Subscribers = append(t.Subscribers, status.Subscriber{Link: "wlan0", Address: docker.String(), Traffic: status.Traffic{Drops: status.Drops{Duplicate: 80}}})
	}, nil, "keeps the samples for it off the link"},
	{"too high a rate", func(s *scene) { s.fullModem(); s.shape(); s.shapedLink().Rate.Source = "fixed" }, codes{RateTooHigh}, "rate: auto"},
	{"too high a rate, seldom reached", func(s *scene) {
		s.fullModem()
		s.shape()
		s.shapedLink().Rate.Source, s.shapedLink().Drops.Superseded, s.peer.Sent = "fixed", 100, 4e6
	}, codes{RateTooHigh}, ""},
	{"no rate found", func(s *scene) { s.fullModem(); s.shape() }, codes{Overloaded}, "rate: 4.5mbit"},
	{"a growing backlog", func(s *scene) {
		s.shape().QueueDelaySeconds, s.Daemon.Before.Topics[0].Subscribers[0].QueueDelaySeconds = 4, 1
	}, codes{QoS}, "/image arrives late"},
	{"a controller's backlog", func(s *scene) {
		t := s.shape()
		t.Controlled, t.QueueDelaySeconds, s.Daemon.Before.Topics[0].Subscribers[0].QueueDelaySeconds = true, 4, 1
	}, nil, ""},
	{"out of memory", func(s *scene) { s.shape(); s.shapedLink().Drops.Memory = 5 }, codes{DaemonTrouble}, "memory: "},
	{"out of CPU", func(s *scene) { s.shape(); s.shapedLink().Drops.Overrun = 5000 }, codes{DaemonTrouble}, "5000 packets"},
	{"an empty config", func(s *scene) { s.Daemon = &evidence.Daemon{} }, codes{NotShaped}, `name: "wlan0"`},
	{"only relays", func(s *scene) {
		s.Daemon = &evidence.Daemon{After: status.Status{Links: []status.Link{{Kind: "relay"}}}}
	}, nil, "does not shape wlan0"},
	{"a frozen daemon", func(s *scene) { s.DaemonTrouble = "no answer" }, codes{DaemonTrouble}, "no answer"},
}

func diagnose(t *testing.T, s *scene) *Report {
	t.Helper()
	r, err := Diagnose(s.Evidence, s.link.Name)
	if err != nil {
		t.Fatal(err)
	}
	for _, f := range slices.Concat(r.Findings, r.Notes) {
		if _, err := config.Parse("advice", []byte(f.Config)); err != nil {
			t.Errorf("%v\n%s", err, f.Config)
		}
	}
	if text := r.String(); strings.Contains(text, "%!") || strings.ContainsFunc(text, func(c rune) bool { return c != '\n' && !unicode.IsPrint(c) }) {
		t.Errorf("not plain text: %q", text)
	}
	return r
}

func TestDiagnosis(t *testing.T) {
	for _, c := range cases {
		t.Run(c.name, func(t *testing.T) {
			s := newScene()
			c.change(s)
			r := diagnose(t, s)
			t.Logf("\n%s", r)
			var got codes
			for _, f := range r.Findings {
				if got = append(got, f.Code); f.Next == "" {
					t.Errorf("%s has no next step", f.Code)
				}
			}
			if !slices.Equal(got, c.want) || r.Well != (got == nil) {
				t.Errorf("found %q, want %q", got, c.want)
			}
			if !strings.Contains(strings.Join(strings.Fields(r.String()), " "), c.says) {
				t.Errorf("it does not say %q", c.says)
			}
			for line := range strings.Lines(r.String()) {
				if utf8.RuneCountInString(line) > 80 && !strings.Contains(line, "CYCLONEDDS_URI") {
					t.Errorf("too long: %q", line)
				}
			}
		})
	}
}

func TestNamesStayText(t *testing.T) {
	const hostile = "rt/\x1b[2J\n  - match: \"*\"\u202e"
	for _, c := range cases {
		s := newScene()
		c.change(s)
		for i := range s.link.Sent {
			s.link.Sent[i].DDSName = hostile
		}
		for i := range s.Endpoints {
			s.Endpoints[i].Topic, s.Endpoints[i].Node = hostile, hostile
		}
		s.peer.Topics, s.camera.Topics, s.camera.Process = []string{hostile}, []string{hostile}, hostile
		if s.Daemon != nil && len(s.Daemon.After.Topics) > 0 {
			s.Daemon.Before.Topics[0].DDSName, s.Daemon.After.Topics[0].DDSName = hostile, hostile
		}
		for _, f := range diagnose(t, s).Findings {
			if strings.Contains(f.Config, "*") {
				t.Errorf("%s: %s", c.name, f.Config)
			}
		}
	}
}

func TestChoice(t *testing.T) {
	listen := func(s *scene, name string) *evidence.Interface {
		l := s.addInterface(name, evidence.Plain, "")
		*l = evidence.Interface{Name: name, Up: true, Joined: true}
		return l
	}
	for want, change := range map[string]func(*scene){
		"wlan0": func(s *scene) {
			listen(s, "eth0").Heard = s.link.Heard
			s.addInterface("docker0", evidence.Plain, "").Inner = true
			s.addInterface("mv0", evidence.Plain, "wlan0")
		},
		"wg0":  func(s *scene) { s.addInterface("wg0", evidence.Tunnel, ""); s.link.Sent = nil },
		"eth0": func(s *scene) { listen(s, "eth0").Heard = s.link.Heard; listen(s, "eth1"); s.silence() },
		"eth1": func(s *scene) { listen(s, "eth1"); s.silence() },
		"DDS uses several interfaces: wlan0 (sends 20.0 Mbit/s), eth0 (sends 20.0 Mbit/s)": func(s *scene) { s.addInterface("eth0", evidence.Plain, "") },
		"no DDS was seen; the candidates are wlan0":                                        (*scene).silence,
		"no interface to other hosts is up":                                                func(s *scene) { s.link.Up = false },
	} {
		s := newScene()
		change(s)
		got, _, err := Choose(s.Evidence)
		if err != nil {
			got = err.Error()
		}
		if r, failed := Diagnose(s.Evidence, ""); got != want || (failed == nil) != (err == nil) || err == nil && r.Interface != want {
			t.Errorf("chose %q, and doctor %+v, %v; want %q", got, r, failed, want)
		}
	}
}
