package meter

import (
	"net/netip"
	"testing"
	"time"
)

func TestATopicCountsASampleOnceAndOutlivesItsStreams(t *testing.T) {
	var s Set
	one, other := netip.MustParseAddr("192.0.2.2"), netip.MustParseAddr("192.0.2.3")
	a, b := s.Open("rt/a", "T", one), s.Open("rt/a", "T", other)
	a.Offered(1000, true)
	b.Offered(1000, false)
	b.Dropped(MaxHz)
	s.Sweep(time.Hour, time.Second/2)
	topic, link := s.Topics()["rt/a"], s.Link()
	if topic.OfferedHz != 2 || topic.OfferedBitRate != 32_000 || link.OfferedSamples != 2 || link.Drops.MaxHz != 1 || s.Destination(one).Drops.MaxHz != 0 {
		t.Errorf("topic %+v, link %+v", topic, link)
	}
	a.Close()
	b.Close()
	for after, want := range []int{1, 1, 0} {
		if s.Sweep(time.Hour+time.Duration(after)*keepTopic, time.Second); len(s.Topics()) != want || len(s.destinations) != 0 {
			t.Errorf("after %d minutes: %d topics and %d destinations", after, len(s.Topics()), len(s.destinations))
		}
	}
}
