package intake

import (
	"net/netip"
	"slices"
	"testing"

	"github.com/shaperd/shaperd/fragment"
	"github.com/shaperd/shaperd/internal/ports/packet"
	"github.com/shaperd/shaperd/rtps"
)

var header = rtps.Header{Version: 0x0203, Vendor: rtps.VendorCyclone, Prefix: rtps.Prefix{1}}

func parse(t *testing.T, payload []byte, inbound bool) *Datagram {
	t.Helper()
	var in Intake
	in.Resize(1 << 20)
	route := fragment.Route{Src: netip.MustParseAddrPort("192.0.2.1:1"), Dst: netip.MustParseAddrPort("192.0.2.2:2")}
	for at := 0; ; {
		f := packet.Frame{Inbound: inbound, Hop: packet.Hop{Peer: [6]byte{9}}}
		f.IP, at = route.AppendFragment(nil, payload, at, 1500, 1)
		d, err := in.Add(0, &f)
		if err != nil || (d != nil) != (at == 0) {
			t.Fatalf("at %d: %v, %v", at, d, err)
		}
		if d != nil {
			return d
		}
	}
}

func TestADatagramBecomesTypedEvents(t *testing.T) {
	sample := rtps.Data{Writer: 0x103, Seq: 7, Payload: append([]byte{0, 1, 0, 0}, make([]byte, 4000)...)}
	beat, goodbye := rtps.Heartbeat{Writer: 0x103, First: 1, Last: 7, Count: 3}, rtps.Withdrawal(rtps.PublicationsWriter, 2, rtps.GUID{Entity: 0x203})
	d := parse(t, goodbye.Append(beat.Append(sample.Append(header.Append(nil)))), false)
	if d.Form != Plain || d.Content != User|Discovery|Goodbye || d.Writer.Entity != 0x103 || d.Packets != 3 || d.Peer[0] != 9 || d.Hop.Peer[0] != 0 || len(d.Events) != 3 {
		t.Fatalf("%+v", d)
	}
	if gone, _ := d.Events[2].Withdrawn(); !slices.Equal(d.Events[0].Data.Payload, sample.Payload) || d.Events[1].Heartbeat != beat || gone.Entity != 0x203 {
		t.Errorf("%+v, and the withdrawal of %v", d.Events[1].Heartbeat, gone)
	}
}

func TestAnInboundAnswerNamesItsReaderAndWriter(t *testing.T) {
	a := rtps.AckNack{Reader: 0x104, Writer: 0x103, Missing: rtps.Set{Base: 5}}
	d := parse(t, a.Append(rtps.AppendInfoDest(header.Append(nil), rtps.Prefix{2})), true)
	if e := &d.Events[0]; d.Content != Answer || e.Reader() != (rtps.GUID{Prefix: header.Prefix, Entity: 0x104}) || e.Writer.Prefix[0] != 2 || e.AckNack.Missing.Base != 5 {
		t.Errorf("%+v", e)
	}
}

func TestWhatCannotBeTakenApartSaysSo(t *testing.T) {
	plain := rtps.Data{Writer: 0x103, Seq: 1, Payload: []byte{0, 1, 0, 0}}
	sealed, invalid := plain, plain
	sealed.NonStandard, invalid.Seq = true, 0
	for name, c := range map[string]struct {
		payload []byte
		form    Form
		content Content
	}{
		"not RTPS":        {[]byte("RTPX and then anything"), Opaque, 0},
		"a bad sample":    {invalid.Append(plain.Append(header.Append(nil))), Opaque, 0},
		"a signed one":    {append(plain.Append(header.Append(nil)), 0x34, 1, 4, 0, 1, 2, 3, 4), Opaque, User},
		"a sealed sample": {sealed.Append(header.Append(nil)), Sealed, User},
	} {
		if d := parse(t, c.payload, false); d.Form != c.form || d.Content != c.content {
			t.Errorf("%s: form %d, content %b", name, d.Form, d.Content)
		}
	}
}
