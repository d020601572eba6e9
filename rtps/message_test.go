package rtps

import (
	"bytes"
	"encoding/hex"
	"errors"
	"net/netip"
	"strings"
	"testing"

	"github.com/google/go-cmp/cmp"
	"github.com/google/go-cmp/cmp/cmpopts"
)

const headerHex = "52545053 0203 0110 0102030405060708090a0b0c "

func wire(t testing.TB, s string) []byte {
	t.Helper()
	b, err := hex.DecodeString(strings.Join(strings.Fields(s), ""))
	if err != nil {
		t.Fatal(err)
	}
	return b
}

func only(t *testing.T, submessage string) Submessage {
	t.Helper()
	m, err := Parse(wire(t, headerHex+submessage))
	if err != nil {
		t.Fatal(err)
	}
	s, _ := m.Next()
	return s
}

func setOf(base int64, length int, members ...int64) Set {
	s := Set{Base: base, Len: length}
	for _, n := range members {
		s.Add(n)
	}
	return s
}

// checkBothOrders parses one value from two spellings written from the
// specification, and refuses each at every length below least.
func checkBothOrders[T any](t *testing.T, parse func(Submessage) (T, error), want T, least int, big, little string) {
	t.Helper()
	for _, spelling := range []string{big, little} {
		s := only(t, spelling)
		got, err := parse(s)
		if diff := cmp.Diff(want, got, cmp.AllowUnexported(Set{}), cmpopts.IgnoreTypes(Params{})); err != nil || diff != "" {
			t.Errorf("%s: %v\n%s", spelling, err, diff)
		}
		if allocs := testing.AllocsPerRun(10, func() { _, _ = parse(s) }); allocs != 0 {
			t.Errorf("%s: %v allocations", spelling, allocs)
		}
		for n := range least {
			s.Body = s.Body[:n:least]
			if _, err := parse(s); !errors.Is(err, ErrTruncated) {
				t.Errorf("%s cut to %d bytes: %v", spelling, n, err)
			}
		}
	}
}

func checkAppend(t *testing.T, got []byte, want string) {
	t.Helper()
	if !bytes.Equal(got, wire(t, want)) {
		t.Errorf("wrote %x, want %s", got, want)
	}
}

const (
	heartbeatHex = "0707 1c00 00000107 00000202 00000000 02000000 01000000 05000000 09000000"
	ackNackHex   = "0603 1c00 00000107 00000202 00000000 05000000 03000000 000000a0 07000000"
	nackFragHex  = "1201 2400 00000107 00000202 00000000 05000000 02000000 21000000 00000080 00000080 07000000"
	gapHex       = "0801 2000 00000107 00000202 00000000 03000000 00000000 06000000 02000000 00000040"
	dataHex      = "1507 3800 0000 1000 00000107 00000202 00000000 05000000 7000 1000 000102030405060708090a0b0c0d0e0f 0100 0000 00010000 01020304 05060708"
	dataFragHex  = "1601 2800 0000 1c00 00000107 00000202 00000000 05000000 02000000 0200 0400 0a000000 61626364 65660000"
)

func TestHeartbeat(t *testing.T) {
	want := Heartbeat{Reader: 0x107, Writer: 0x202, First: 2, Last: 1<<32 + 5, Count: 9, Final: true, Liveliness: true}
	checkBothOrders(t, ParseHeartbeat, want, 28, "0706 001c 00000107 00000202 00000000 00000002 00000001 00000005 00000009", heartbeatHex)
	checkAppend(t, want.Append(nil), heartbeatHex)
}

func TestHeartbeatFrag(t *testing.T) {
	checkBothOrders(t, ParseHeartbeatFrag, HeartbeatFrag{Reader: 0x107, Writer: 0x202, Seq: 5, LastFragment: 10, Count: 3}, 24,
		"1300 0018 00000107 00000202 00000000 00000005 0000000a 00000003",
		"1301 1800 00000107 00000202 00000000 05000000 0a000000 03000000")
}

func TestAckNack(t *testing.T) {
	want := AckNack{Reader: 0x107, Writer: 0x202, Missing: setOf(5, 3, 5, 7), Count: 7, Final: true}
	checkBothOrders(t, ParseAckNack, want, 28, "0602 001c 00000107 00000202 00000000 00000005 00000003 a0000000 00000007", ackNackHex)
	checkAppend(t, want.Append(nil), ackNackHex)
}

func TestNackFrag(t *testing.T) {
	want := NackFrag{Reader: 0x107, Writer: 0x202, Seq: 5, Missing: setOf(2, 33, 2, 34), Count: 7}
	checkBothOrders(t, ParseNackFrag, want, 36,
		"1200 0024 00000107 00000202 00000000 00000005 00000002 00000021 80000000 80000000 00000007", nackFragHex)
	checkAppend(t, want.Append(nil), nackFragHex)
}

func TestGap(t *testing.T) {
	want := Gap{Reader: 0x107, Writer: 0x202, Start: 3, Also: setOf(6, 2, 7)}
	checkBothOrders(t, ParseGap, want, 32, "0800 0020 00000107 00000202 00000000 00000003 00000000 00000006 00000002 40000000", gapHex)
	checkAppend(t, want.Append(nil), gapHex)
}

func TestData(t *testing.T) {
	const big = "1506 0038 0000 0010 00000107 00000202 00000000 00000005 0070 0010 000102030405060708090a0b0c0d0e0f 0001 0000 00010000 01020304 05060708"
	want := Data{Reader: 0x107, Writer: 0x202, Seq: 5, Payload: wire(t, "00010000 01020304 05060708"), SampleSize: 12}
	checkBothOrders(t, ParseData, want, 44, big, dataHex)
	for _, spelling := range []string{big, dataHex} {
		d, _ := ParseData(only(t, spelling))
		if key, ok := d.KeyHash(); !ok || key[15] != 15 || !d.Droppable() || d.Sealed() {
			t.Errorf("key %x, droppable %t, sealed %t", key, d.Droppable(), d.Sealed())
		}
		checkAppend(t, d.Append(nil), spelling)
	}
}

func TestDataFrag(t *testing.T) {
	want := Data{Reader: 0x107, Writer: 0x202, Seq: 5, Payload: []byte("abcdef"), FragmentSize: 4, FirstFragment: 2, Fragments: 2, SampleSize: 10}
	checkBothOrders(t, ParseData, want, 38,
		"1600 0028 0000 001c 00000107 00000202 00000000 00000005 00000002 0002 0004 0000000a 61626364 65660000", dataFragHex)
	if checkAppend(t, want.Append(nil), dataFragHex); want.Offset() != 4 {
		t.Errorf("offset %d", want.Offset())
	}
}

func TestWhatMayBeDroppedOrCut(t *testing.T) {
	const ids = "00000000 00000202 00000000 05000000 "
	for name, c := range map[string]struct {
		submessage        string
		droppable, sealed bool
	}{
		"key only":           {"1509 0000 0000 1000" + ids + "00010000", false, false},
		"key in fragments":   {"1605 0000 0000 1c00" + ids + "01000000 0100 0400 08000000 00010000", false, false},
		"no payload":         {"1501 0000 0000 1000" + ids, false, false},
		"dispose with value": {"1507 0000 0000 1000" + ids + "7100 0400 00000001 0100 0000 00010000", false, false},
		"alive":              {"1507 0000 0000 1000" + ids + "7100 0400 00000000 0100 0000 00010000", true, false},
		"crypto header":      {"1505 0000 0000 1000" + ids + "00000004 11223344", true, true},
		"fragment with MAC":  {"1601 0000 0000 1c00" + ids + "01000000 0100 0400 08000000 00000004 11223344", true, true},
	} {
		d, err := ParseData(only(t, c.submessage))
		if err != nil || d.Droppable() != c.droppable || d.Sealed() != c.sealed {
			t.Errorf("%s: droppable %t, sealed %t, %v", name, d.Droppable(), d.Sealed(), err)
		}
	}
}

// parseByKind parses a submessage with the parser for its kind.
func parseByKind(s Submessage) (err error) {
	switch s.Kind {
	case KindData, KindDataFrag:
		_, err = ParseData(s)
	case KindHeartbeat:
		_, err = ParseHeartbeat(s)
	case KindHeartbeatFrag:
		_, err = ParseHeartbeatFrag(s)
	case KindAckNack:
		_, err = ParseAckNack(s)
	case KindNackFrag:
		_, err = ParseNackFrag(s)
	case KindGap:
		_, err = ParseGap(s)
	case KindHeaderExtension:
		_, err = ParseHeaderExtension(s)
	case KindInfoReply, KindInfoReplyIP4:
		var r InfoReply
		r, err = ParseInfoReply(s)
		for _, more := r.Unicast.Next(); more; _, more = r.Unicast.Next() {
			r.Multicast.Next()
		}
	}
	return err
}

func TestImpossibleValues(t *testing.T) {
	const ids = "00000000 00000202 "
	for name, submessage := range map[string]string{
		"sample 0":              "1505 0000 0000 1000" + ids + "00000000 00000000",
		"negative sample":       "1505 0000 0000 1000" + ids + "ffffffff 00000000",
		"key and data":          "150d 0000 0000 1000" + ids + "00000000 01000000",
		"fragment 0":            "1601 0000 0000 1c00" + ids + "00000000 01000000 00000000 0100 0400 08000000 00000000",
		"fragment past the end": "1601 0000 0000 1c00" + ids + "00000000 01000000 03000000 0100 0400 08000000 00000000",
		"fragments of no size":  "1601 0000 0000 1c00" + ids + "00000000 01000000 01000000 0100 0000 08000000 00000000",
		"last before first":     "0701 0000" + ids + "00000000 05000000 00000000 03000000 01000000",
		"257 bits":              "0601 0000" + ids + "00000000 05000000 01010000",
	} {
		if err := parseByKind(only(t, submessage)); !errors.Is(err, ErrInvalid) {
			t.Errorf("%s: %v", name, err)
		}
	}
}

func TestInfoReply(t *testing.T) {
	for _, submessage := range []string{
		"0d03 1000 010200c0 f21c0000 010000ef e81c0000",
		"0d02 0010 c0000201 00001cf2 ef000001 00001ce8",
		"0f03 0000 02000000 10000000 01000000 00000000000000000000000000000000 01000000 f21c0000 000000000000000000000000c0000201" +
			"01000000 01000000 e81c0000 000000000000000000000000ef000001",
	} {
		r, err := ParseInfoReply(only(t, submessage))
		unicast, _ := r.Unicast.Next()
		multicast, _ := r.Multicast.Next()
		if err != nil || unicast != netip.MustParseAddrPort("192.0.2.1:7410") || multicast != netip.MustParseAddrPort("239.0.0.1:7400") {
			t.Errorf("%s: %v, %v, %v", submessage, unicast, multicast, err)
		}
	}
}

func TestHeaderExtension(t *testing.T) {
	want := HeaderExtension{MessageLength: 64, Time: Time{1, 2, true}, Checksum: []byte{0xde, 0xad, 0xbe, 0xef}}
	checkBothOrders(t, ParseHeaderExtension, want, 20,
		"00a6 0014 00000040 00000001 00000002 deadbeef 0001 0000", "00a7 1400 40000000 01000000 02000000 deadbeef 0100 0000")
}

func TestContextFollowsInfoSubmessages(t *testing.T) {
	const other = "aaaaaaaaaaaaaaaaaaaaaaaa"
	m, err := Parse(wire(t, headerHex+"0901 0800 01000000 02000000 0e01 0c00"+other+ackNackHex+
		"0903 0000 0100 0000"+gapHex+"0901 0800 01000000 02000000 0c01 1400 00000000 0201 010f"+other+heartbeatHex))
	if err != nil {
		t.Fatal(err)
	}
	var got []Context
	var writers []GUID
	for s, ok := m.Next(); ok; s, ok = m.Next() {
		if w, ok := s.Writer(); ok {
			got, writers = append(got, s.Context), append(writers, w)
		}
	}
	prefix := Prefix(wire(t, other))
	want := []Context{{m.Header, prefix, Time{1, 2, true}}, {m.Header, prefix, Time{}}, {Header{0x0201, VendorFastDDS, prefix}, prefix, Time{}}}
	if diff := cmp.Diff(want, got) + cmp.Diff([]GUID{{prefix, 0x202}, {m.Prefix, 0x202}, {prefix, 0x202}}, writers); diff != "" {
		t.Error(diff)
	}
}

func TestOpaqueMessages(t *testing.T) {
	for message, want := range map[string]bool{
		headerHex + dataHex:                                                            false,
		headerHex + "3301 0400 00000000":                                               true,
		headerHex + "3101 0400 00000000" + dataHex:                                     true,
		headerHex + "0001 0400 00000000" + dataHex:                                     true,
		strings.Replace(headerHex, "0110", "010f", 1) + dataHex + "8001 0400 00000000": false,
		strings.Replace(headerHex, "0110", "0101", 1) + "8001 0400 00000000" + dataHex: true,
	} {
		if m, err := Parse(wire(t, message)); err != nil || m.Opaque() != want {
			t.Errorf("%s: opaque %t, %v", message, m.Opaque(), err)
		}
	}
}

func TestTruncatedMessagesAreRefused(t *testing.T) {
	b := wire(t, headerHex+dataHex)
	for n := range b {
		want := ErrTruncated
		if n < HeaderLength {
			want = ErrNotRTPS
		} else if n == HeaderLength {
			want = nil
		}
		if _, err := Parse(b[:n]); !errors.Is(err, want) {
			t.Errorf("%d bytes: %v, want %v", n, err, want)
		}
	}
}

func TestLengthZeroIsRewrittenAndPadded(t *testing.T) {
	s := only(t, "1505 0000 0000 1000 00000000 00000202 00000000 05000000 00010000 61")
	checkAppend(t, s.Append(nil), "1505 1c00 0000 1000 00000000 00000202 00000000 05000000 00010000 61000000")
}

func TestWalkingAMessageDoesNotAllocate(t *testing.T) {
	b := wire(t, headerHex+dataHex+dataFragHex+heartbeatHex+gapHex+ackNackHex+nackFragHex)
	allocs := testing.AllocsPerRun(100, func() {
		m, _ := Parse(b)
		for s, ok := m.Next(); ok; s, ok = m.Next() {
			if err := parseByKind(s); err != nil {
				t.Fatal(err)
			}
		}
	})
	if allocs != 0 {
		t.Errorf("%v allocations", allocs)
	}
}

// FuzzMessage gives every submessage to its parser, and checks that data
// survives being written again.
func FuzzMessage(f *testing.F) {
	for _, s := range []string{dataHex, dataFragHex, heartbeatHex, gapHex, ackNackHex, nackFragHex, "0d01 0800 010200c0 f21c0000", "00a7 0000"} {
		f.Add(wire(f, headerHex+"0901 0800 01000000 02000000"+s))
	}
	f.Fuzz(func(t *testing.T, b []byte) {
		m, err := Parse(b[:min(len(b), 65507)])
		for s, ok := m.Next(); ok && err == nil; s, ok = m.Next() {
			if parseByKind(s) != nil || s.Kind != KindData && s.Kind != KindDataFrag {
				continue
			}
			d, _ := ParseData(s)
			written, err := Parse(d.Append(m.Append(nil)))
			s, _ = written.Next()
			again, err2 := ParseData(s)
			if err != nil || err2 != nil || again.Seq != d.Seq || again.Offset() != d.Offset() ||
				!bytes.HasPrefix(again.Payload, d.Payload) || !bytes.Equal(again.InlineQoS.Bytes, d.InlineQoS.Bytes) {
				t.Fatalf("%+v became %+v (%v, %v)", d, again, err, err2)
			}
		}
	})
}
