package netnstests

import (
	"encoding/json"
	"fmt"
	"net"
	"net/netip"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/shaperd/shaperd/internal/tools/doctor"
	"github.com/shaperd/shaperd/netns-tests/internal/lab"
)

// A visit is what doctor said.
type visit struct {
	*doctor.Report
	t *testing.T
}

func tryDoctor(n *lab.Network, h *lab.Host, d *lab.Daemon, flags ...string) lab.Result {
	socket := filepath.Join(n.Dir, "none.sock")
	if d != nil {
		socket = d.Socket
	}
	return h.Try(n.ShaperdPath(), append([]string{"doctor", "--socket", socket, "--duration", "2500ms"}, flags...)...)
}

// callDoctor runs it on the robot, beside a daemon unless that is nil.
func callDoctor(t *testing.T, n *lab.Network, d *lab.Daemon, flags ...string) visit {
	t.Helper()
	r, v := tryDoctor(n, n.Robot, d, append(flags, "--json")...), visit{t: t}
	if err := json.Unmarshal([]byte(r.Stdout), &v.Report); err != nil || r.Code != min(len(v.Findings), 1) || r.Stderr != "" {
		t.Fatalf("doctor: %v, %+v", err, r)
	}
	t.Logf("\n%s", v.Report)
	return v
}

// finds wants exactly these kinds of finding.
func (v visit) finds(want ...doctor.Code) visit {
	v.t.Helper()
	var got []doctor.Code
	for _, f := range v.Findings {
		got = append(got, f.Code)
	}
	if !slices.Equal(slices.Compact(got), want) {
		v.t.Errorf("doctor found %q, want %q", got, want)
	}
	return v
}

// blames wants a finding of a kind whose first topic is the given one.
func (v visit) blames(code doctor.Code, topic string) visit {
	v.t.Helper()
	if !slices.ContainsFunc(v.Findings, func(f doctor.Finding) bool { return f.Code == code && len(f.Topics) > 0 && f.Topics[0] == topic }) {
		v.t.Errorf("doctor has no finding %q on %s", code, topic)
	}
	return v
}

func (v visit) says(words string) visit {
	v.t.Helper()
	if !strings.Contains(strings.Join(strings.Fields(v.String()), " "), words) {
		v.t.Errorf("doctor does not say %q", words)
	}
	return v
}

// The camera's load is small, to spare the machine, and three times slowLink's rate.
var (
	doctorImages = lab.Topic{Name: "rt/camera/image", Size: 60_000, Hz: 25}
	slowLink     = lab.Link{Rate: 4e6}
)

func publishForever(n *lab.Network, from, to lab.Node, topics ...lab.Topic) (pub, sub *lab.Peer) {
	from.Pub, to.Sub = topics, topics
	pub, sub = n.Robot.Peer(from), n.Base.Peer(to)
	lab.Connect(pub, sub)
	for _, topic := range topics {
		pub.Write(topic, lab.Forever)
	}
	return pub, sub
}

func startCamera(n *lab.Network, stack lab.Stack) (pub, sub *lab.Peer) {
	return publishForever(n, lab.Node{Stack: stack}, lab.Node{Stack: stack}, doctorImages, lab.Odometry)
}

func TestDoctorOnAHealthyLink(t *testing.T) {
	lab.EachStack(t, func(t *testing.T, n *lab.Network, stack lab.Stack) {
		pub, _ := startCamera(n, stack)
		n.Base.SetLink(lab.Link{Rate: 100e6})
		const settings = "ip -o link | cut -d: -f2; tc qdisc; tc filter show dev eth0 egress; ip route; grep -r . /proc/sys/net/ipv4/neigh"
		before := n.Robot.Sh(settings)
		callDoctor(t, n, nil).finds().says("No problem found on eth0").says("/camera/image leave in IP fragments")
		if _, lost := pub.Matched(doctorImages); lost > 0 || n.Robot.Sh(settings) != before {
			t.Errorf("doctor changed something: %d matches lost, and\n%s", lost, n.Robot.Sh(settings))
		}

		// A second interface with no DDS does not confuse run.
		plugSide(n.Robot, n.AddHost("other"))
		shaperd := n.Robot.NewDaemon()
		shaperd.Start()
		if v := callDoctor(t, n, shaperd).finds(); !v.Shaperd.Shaping || v.Interface != lab.Uplink {
			t.Errorf("run chose %+v", shaperd.Status().Links)
		}
	})
}

func TestDoctorSeesABlockedPublisher(t *testing.T) {
	lab.EachStack(t, func(t *testing.T, n *lab.Network, stack lab.Stack) {
		startCamera(n, stack)
		n.Base.SetLink(slowLink)
		observer := n.Robot.Shaperd("--observe")
		callDoctor(t, n, observer).finds(doctor.Overloaded, doctor.BlockedPublisher).
			blames(doctor.Overloaded, "/camera/image").blames(doctor.BlockedPublisher, "/camera/image").says("shaperd is not helping")
		observer.Stop()

		hook := map[lab.Stack]string{lab.Cyclone: "mirred", lab.FastDDS: "auto"}[stack]
		shaperd := n.Robot.Shaperd("--rate", "3.6mbit", "--hook", hook)
		n.Eventually(patience, "images to give way", func() bool { return shaperd.Topic(doctorImages).Drops.Superseded > 0 })
		callDoctor(t, n, shaperd).finds().says("shaperd is helping. /camera/image offers")
	})
}

func TestDoctorSeesAQueueInAModem(t *testing.T) {
	lab.EachStack(t, func(t *testing.T, n *lab.Network, stack lab.Stack) {
		startCamera(n, stack)
		n.Base.SetLink(lab.Link{Rate: slowLink.Rate, Modem: true})
		callDoctor(t, n, nil).finds(doctor.Overloaded).blames(doctor.Overloaded, "/camera/image")

		// On a busy machine the daemon may for a while send no more than the link carries.
		shaperd := n.Robot.Shaperd("--rate", "8mbit")
		var v visit
		n.Eventually(patience, "a finding", func() bool { v = callDoctor(t, n, shaperd); return !v.Well })
		v.finds(doctor.RateTooHigh)
	})
}

func TestDoctorSeesLoss(t *testing.T) {
	lab.EachStack(t, func(t *testing.T, n *lab.Network, stack lab.Stack) {
		startCamera(n, stack)
		n.Base.SetLink(lab.Link{Loss: 0.05})
		callDoctor(t, n, nil, "--duration", "4s").finds(doctor.Loss, doctor.IPFragments, doctor.BestEffort).blames(doctor.BestEffort, "/camera/image")

		shaperd := n.Robot.Shaperd()
		n.Eventually(patience, "copies", func() bool { return shaperd.Topic(doctorImages).CopyPackets > 0 })
		callDoctor(t, n, shaperd).finds().says("shaperd is helping")
	})
}

func TestDoctorSeesFragmentsDropped(t *testing.T) {
	n := lab.Test(t)
	node := lab.Node{Stack: lab.Cyclone, IPv6: true}
	publishForever(n, node, node, doctorImages)
	n.Base.SetLink(lab.Link{DropFragments: true})
	callDoctor(t, n, nil).finds(doctor.IPFragments).blames(doctor.IPFragments, "/camera/image")
}

func TestDoctorSeesDDSLeaveElsewhere(t *testing.T) {
	t.Parallel()
	for code, stack := range map[doctor.Code]lab.Stack{doctor.OtherInterface: lab.FastDDS, doctor.InVPN: lab.Cyclone} {
		t.Run(string(code), func(t *testing.T) {
			n := lab.Test(t)
			if code == doctor.InVPN {
				const tunnel = "ip link add eth1 type vxlan id 1 remote %s dstport 4789; ip address add %s/24 dev eth1; ip link set eth1 up"
				n.Robot.Sh(fmt.Sprintf(tunnel, n.Base.Addr, sideNear))
				n.Base.Sh(fmt.Sprintf(tunnel, n.Robot.Addr, sideFar))
			} else {
				plugSide(n.Robot, n.Base)
			}
			publishForever(n, unicastNode(stack, sideNear, sideFar), unicastNode(stack, sideFar, sideNear), lab.Odometry)
			callDoctor(t, n, n.Robot.Shaperd()).finds(code).says(`- name: "eth1"`)
			if v := callDoctor(t, n, nil); v.Interface != "eth1" {
				t.Errorf("doctor chose %s", v.Interface)
			}
		})
	}
}

func TestDoctorSeesZenoh(t *testing.T) {
	n := lab.Test(t)
	if r := tryDoctor(n, n.Robot, nil, "--duration", "1s"); r.Code != 2 || !strings.Contains(r.Stderr, "the candidates are eth0") {
		t.Errorf("with no traffic: %+v", r)
	}
	var router net.Listener
	n.Base.Do(func() (err error) { router, err = net.Listen("tcp", ":7447"); return err })
	defer router.Close()
	session, err := n.Robot.Dial(t.Context(), "tcp", netip.AddrPortFrom(n.Base.Addr, 7447).String())
	must(t, err)
	defer session.Close()
	go func() {
		for range 1000 {
			if _, err := session.Write(make([]byte, 50)); err != nil {
				return
			}
			time.Sleep(50 * time.Millisecond)
		}
	}()
	callDoctor(t, n, nil, "--duration", "1s").finds(doctor.OverZenoh)
}

func TestDoctorSeesDeadAddresses(t *testing.T) {
	t.Parallel()
	for name, route := range map[string]string{"on the link": "dev eth0", "beyond a router": "via 192.0.2.3"} {
		t.Run(name, func(t *testing.T) {
			n := lab.Test(t)
			n.AddHost("router")
			advertiseDead(n, n.Base, 0, 1)
			n.Robot.Sh("ip route add 172.17.0.0/16 " + route)
			startCamera(n, lab.FastDDS)
			v := callDoctor(t, n, nil, "--duration", "4s").says("Nodes on 192.0.2.2 advertise").says("172.17.0.1")
			v.Findings = slices.DeleteFunc(v.Findings, func(f doctor.Finding) bool { return f.Code == doctor.BlockedPublisher })
			v.finds(doctor.DeadAddress)

			shaperd := n.Robot.Shaperd()
			n.Eventually(patience, "shaperd to cure it", func() bool {
				v := callDoctor(t, n, shaperd)
				return v.Well && v.Shaperd.Helping
			})
		})
	}
}

func TestDoctorSeesUnreadMulticast(t *testing.T) {
	lab.EachStack(t, func(t *testing.T, n *lab.Network, stack lab.Stack) {
		read := lab.Topic{Name: "rt/scan", Size: 1000, Hz: 25}
		node := lab.Node{Stack: stack, Multicast: true, Sub: []lab.Topic{doctorImages, read}}
		subs := []*lab.Peer{n.Robot.Peer(node), n.Robot.Peer(node)}
		pub := n.Robot.Publisher(stack, node.Sub...)
		node.Sub = node.Sub[1:]
		lab.Connect(pub, append(subs, n.Base.Peer(node))...)
		pub.Write(doctorImages, lab.Forever)
		pub.Write(read, lab.Forever)
		if v := callDoctor(t, n, nil).finds(doctor.UnreadMulticast); !t.Failed() && !slices.Equal(v.Findings[0].Topics, []string{"/camera/image"}) {
			t.Errorf("unread: %q", v.Findings[0].Topics)
		}
	})
}

// No sample crosses the link here, so all that doctor knows it has asked for.
func TestDoctorSeesIdleRulesAndMismatchedQoS(t *testing.T) {
	lab.EachStack(t, func(t *testing.T, n *lab.Network, stack lab.Stack) {
		scan := lab.Topic{Name: "rt/scan", Size: 100}
		n.Robot.Publisher(stack, scan, lab.Odometry)
		scan.Reliable = true
		n.Base.Subscriber(stack, scan)
		file := filepath.Join(n.Dir, "rules.yaml")
		must(t, os.WriteFile(file, []byte("interfaces: [{name: eth0}]\ntopics: [{match: /scan, max_hz: 1}, {match: odom, priority: 1}]"), 0o644))
		callDoctor(t, n, nil, "--config", file).finds(doctor.QoS, doctor.UnmatchedRule).blames(doctor.QoS, "/scan").blames(doctor.UnmatchedRule, "/odom")
	})
}

func TestDoctorSaysWhatTheKernelLacks(t *testing.T) {
	n := lab.Test(t)
	publishForever(n, lab.Node{Stack: lab.Cyclone}, lab.Node{Stack: lab.Cyclone}, lab.Odometry)
	withoutTUN := []string{"unshare", "--mount", "sh", "-c", `mount -t tmpfs none /dev/net && exec "$@"`, "sh"}
	for code, c := range []struct {
		wrapper []string
		says    string
	}{{withoutBPF, "mirred hook"}, {withoutTUN, "modprobe tun"}} {
		argv := slices.Concat(c.wrapper[1:], []string{n.ShaperdPath(), "doctor", "--socket", n.Dir + "/none.sock", "--duration", "1s"})
		r := n.Robot.Try(c.wrapper[0], argv...)
		if t.Log(r.Stdout); r.Code != code || !strings.Contains(strings.Join(strings.Fields(r.Stdout), " "), c.says) {
			t.Errorf("want exit code %d and %q: %+v", code, c.says, r)
		}
	}
}

func TestRunListsTheCandidates(t *testing.T) {
	n := lab.Test(t)
	plugSide(n.Robot, n.Base)
	publishForever(n, unicastNode(lab.Cyclone, sideNear, sideFar), unicastNode(lab.Cyclone, sideFar, sideNear), lab.Odometry)
	publishForever(n, lab.Node{Stack: lab.Cyclone, Domain: 1}, lab.Node{Stack: lab.Cyclone, Domain: 1}, lab.Odometry)
	r := n.Robot.Try(n.ShaperdPath(), "run", "--socket", filepath.Join(n.Dir, "control.sock"))
	if t.Log(r.Stderr); r.Code != 1 || !strings.Contains(r.Stderr, "eth0 (sends") || !strings.Contains(r.Stderr, "eth1 (sends") {
		t.Errorf("%+v", r)
	}
}
