package doctor

import (
	"net/netip"
	"time"

	"github.com/shaperd/shaperd/internal/control/status"
	"github.com/shaperd/shaperd/internal/core/discovery"
	"github.com/shaperd/shaperd/internal/tools/doctor/evidence"
	"github.com/shaperd/shaperd/internal/tools/inspect"
)

const (
	image, odom = "rt/image", "rt/odom"
	ms          = time.Millisecond
)

var laptop, docker = netip.MustParseAddr("192.0.2.2"), netip.MustParseAddr("172.17.0.1")

// A scene is the evidence from a robot that sends images and odometry to a
// laptop over a sound link, until a test changes it.
type scene struct {
	*evidence.Evidence
	link   *evidence.Interface
	peer   *evidence.Peer
	camera *evidence.Sender
}

func newScene() *scene {
	names := []string{image, odom}
	e := &evidence.Evidence{Seconds: 10, Asked: true, Interfaces: append(make([]evidence.Interface, 0, 4), evidence.Interface{
		Name: "wlan0", Up: true, MTU: 1500, Joined: true, Speaks: true, Heard: []netip.Addr{laptop}, BitRate: 20e6, Late: map[string]time.Duration{},
		Sent: []inspect.Topic{
			{DDSName: image, Hz: 8, MeanSampleBytes: 3e5, MaxSampleBytes: 3e5, Usage: inspect.Usage{BitRate: 19.8e6, Datagrams: 400, FragmentedDatagrams: 400, Packets: 17000}},
			{DDSName: odom, Hz: 50, MeanSampleBytes: 200, MaxSampleBytes: 200, Reliable: true, Usage: inspect.Usage{BitRate: 2e5, Datagrams: 500, Packets: 500}},
		},
		Peers: []evidence.Peer{{
			Addr: laptop, Sent: 20e6, Topics: names, Heard: true, LeastTrip: 2 * ms, UsualTrip: 4 * ms, Capacity: 100e6, AckDelay: 10 * ms,
			Small: evidence.Count{Sent: 800}, Large: evidence.Count{Sent: 200}, Fragmented: evidence.Count{Sent: 50}, Samples: evidence.Count{Sent: 500},
		}},
		Senders: []evidence.Sender{{Process: "camera, pid 7", Topics: names, Queue: evidence.Queue{Busy: 0.2}, Full: 0.1}},
	})}
	for _, local := range []bool{true, false} {
		for _, name := range names {
			e.Endpoints = append(e.Endpoints, evidence.Endpoint{Writer: local, Endpoint: discovery.Endpoint{
				Topic: name, Type: "T", Reliable: name == odom, Local: local, Addr: laptop,
			}})
		}
	}
	l := &e.Interfaces[0]
	return &scene{e, l, &l.Peers[0], &l.Senders[0]}
}

func (s *scene) imageWriter() *evidence.Endpoint { return &s.Endpoints[0] }
func (s *scene) imageReader() *evidence.Endpoint { return &s.Endpoints[2] }

func (s *scene) fullWiFi() {
	s.camera.Queue, s.camera.Full, s.link.Late[odom] = evidence.Queue{Busy: 1, Bytes: 180e3}, 0.9, 120*ms
	s.peer.LeastTrip, s.peer.UsualTrip, s.peer.Capacity = 25*ms, 40*ms, 20e6
}

func (s *scene) fullModem() {
	s.peer.LeastTrip, s.peer.UsualTrip, s.peer.Capacity = 370*ms, 385*ms, 5e6
}

func (s *scene) lose(pings int) { s.peer.Small.Lost = pings }

func (s *scene) noPings() {
	p := s.peer
	p.Small.Lost, p.Large.Lost, p.Fragmented.Lost = p.Small.Sent, p.Large.Sent, p.Fragmented.Sent
	p.LeastTrip, p.UsualTrip, p.Capacity = 0, 0, 0
}

func (s *scene) silence() { *s.link = evidence.Interface{Name: s.link.Name, Up: true, MTU: 1500} }

// addInterface adds one that carries the same as the first.
func (s *scene) addInterface(name string, kind evidence.Kind, parent string) *evidence.Interface {
	other := *s.link
	other.Name, other.Kind, other.Parent = name, kind, parent
	s.Interfaces = append(s.Interfaces, other)
	return &s.Interfaces[len(s.Interfaces)-1]
}

func (s *scene) advertiseDocker() {
	s.imageReader().Unicast = []netip.AddrPort{netip.AddrPortFrom(laptop, 7411), netip.AddrPortFrom(docker, 7411)}
}

// shape runs shaperd on wlan0, and returns the images' counts over the watch.
func (s *scene) shape() *status.Subscriber {
	s.link.Sent[0].FragmentedDatagrams = 0
	report := func(uptime float64, samples uint64) status.Status {
		st := status.Status{UptimeSeconds: uptime, Links: []status.Link{{Name: "wlan0", Hook: "tcx", Rate: status.Rate{BitsPerSecond: 20e6, Source: "probe"}}}}
		st.Links[0].SentPackets = 200 * samples
		for _, name := range []string{image, odom} {
			counts := status.Traffic{OfferedSamples: samples, OfferedBytes: samples * 3e5, SentSamples: samples, SentPackets: 200 * samples}
			st.Topics = append(st.Topics, status.Topic{DDSName: name, Subscribers: []status.Subscriber{{Link: "wlan0", Address: laptop.String(), Traffic: counts}}})
		}
		return st
	}
	s.Daemon = &evidence.Daemon{Before: report(100, 1000), After: report(110, 1300)}
	return &s.Daemon.After.Topics[0].Subscribers[0]
}

func (s *scene) shapedLink() *status.Link { return &s.Daemon.After.Links[0] }
