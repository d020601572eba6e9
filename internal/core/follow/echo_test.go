package follow

import (
	"bytes"
	"flag"
	"slices"
	"testing"

	"golang.org/x/net/icmp"
	"golang.org/x/net/ipv4"
	"golang.org/x/net/ipv6"
	"pgregory.net/rapid"
)

func TestEchoAgreesWithAnotherImplementation(t *testing.T) {
	if err := flag.Set("rapid.seed", "1"); err != nil {
		t.Fatal(err)
	}
	rapid.Check(t, func(t *rapid.T) {
		e := echo{
			id: rapid.Uint16().Draw(t, "id"), seq: rapid.Uint16().Draw(t, "seq"), secret: rapid.Uint32().Draw(t, "secret"),
		}
		for _, family := range []struct {
			v6             bool
			request, reply icmp.Type
			ipHeader       []byte
		}{
			{false, ipv4.ICMPTypeEcho, ipv4.ICMPTypeEchoReply, append([]byte{0x45}, make([]byte, ipv4.HeaderLen-1)...)},
			{true, ipv6.ICMPTypeEchoRequest, ipv6.ICMPTypeEchoReply, nil},
		} {
			ours := make([]byte, rapid.IntRange(echoLength, largestProbe).Draw(t, "length"))
			e.putRequest(ours, family.v6)
			marshal := func(kind icmp.Type) []byte {
				m := icmp.Message{Type: kind, Body: &icmp.Echo{ID: int(e.id), Seq: int(e.seq), Data: ours[secretOffset:]}}
				b, err := m.Marshal(nil)
				if err != nil {
					t.Fatal(err)
				}
				return b
			}
			request := marshal(family.request)
			if !bytes.Equal(ours, request) {
				t.Fatalf("wrote %x, want %x", ours, request)
			}
			if got, ok := parseReply(slices.Concat(family.ipHeader, marshal(family.reply)), family.v6); !ok || got != e {
				t.Fatalf("read %+v, %v, want %+v", got, ok, e)
			}
			if _, ok := parseReply(slices.Concat(family.ipHeader, request), family.v6); ok {
				t.Fatal("took a request for a reply")
			}
		}
	})
}
