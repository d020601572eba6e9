package rtps

import (
	"encoding/hex"
	"errors"
	"net/netip"
	"strings"
	"testing"
	"time"

	"github.com/google/go-cmp/cmp"
	"github.com/google/go-cmp/cmp/cmpopts"
)

var (
	announcedPrefix = Prefix{1, 16, 3, 4, 5, 6, 7, 8, 9, 10, 11, 12}
	byAddress       = cmpopts.EquateComparable(netip.AddrPort{})
)

func discoveryHex(tb testing.TB, text string) []byte {
	tb.Helper()
	b, err := hex.DecodeString(strings.Join(strings.Fields(text), ""))
	if err != nil {
		tb.Fatal(err)
	}
	return b
}

// A GUID, version 2.3, Fast DDS, domain 7, a lease of 20.5 s, all SEDP, a
// shared-memory locator, one for UDPv4 and one for UDPv6, and a vendor's own.
const bigEndianParticipant = `00020000
	00500010 0110030405060708090a0b0c 000001c1
	00150004 02030000  00160004 010f0000  000f0004 00000007
	00020008 00000014 80000000  00580004 0000003f
	00310018 00000010 00001cf3 55000000000000000000000000000001
	00310018 00000001 00001cf3 000000000000000000000000c0000201
	00320018 00000002 00001cf2 20010db8000000000000000000000001
	80020004 ffffffff  00010000`

// A GUID, topic "rt/a", type "T", transient-local, partitions "x" and "yz*".
const bigEndianEndpoint = `00020000
	005a0010 0110030405060708090a0b0c 00000103
	0005000c 00000005 72742f61 00000000  00070008 00000002 54000000
	001d0004 00000001
	00290014 00000002 00000002 78000000 00000004 797a2a00
	00010000`

func TestParseParticipant(t *testing.T) {
	want := Participant{
		Header: Header{0x0203, VendorFastDDS, announcedPrefix}, Domain: 7, Lease: 20500 * time.Millisecond, Builtin: 0x3f,
		Unicast:     []netip.AddrPort{netip.MustParseAddrPort("192.0.2.1:7411")},
		MetaUnicast: []netip.AddrPort{netip.MustParseAddrPort("[2001:db8::1]:7410")},
	}
	for name, payload := range map[string][]byte{"big": discoveryHex(t, bigEndianParticipant), "little": want.AppendPayload(nil)} {
		got, err := ParseParticipant(payload)
		if diff := cmp.Diff(want, got, byAddress); err != nil || diff != "" {
			t.Errorf("%s-endian: %v\n%s", name, err, diff)
		}
		for n := range payload {
			if _, err := ParseParticipant(payload[:n]); err == nil {
				t.Errorf("%s-endian: the first %d bytes parse", name, n)
			}
		}
	}
	bare, err := ParseParticipant(discoveryHex(t, "00020000 00500010 0110030405060708090a0b0c 000001c1 00010000"))
	if err != nil || bare.Domain != UnknownDomain || bare.Lease != 100*time.Second {
		t.Errorf("defaults: %+v, %v", bare, err)
	}
}

func TestParseEndpoint(t *testing.T) {
	for from, reliable := range map[EntityID]bool{PublicationsWriter: true, SubscriptionsWriter: false} {
		want := Endpoint{GUID: GUID{announcedPrefix, 0x103}, Topic: "rt/a", Type: "T", Reliable: reliable, Durability: 1, Partitions: []string{"x", "yz*"}}
		payload := discoveryHex(t, bigEndianEndpoint)
		got, err := ParseEndpoint(from, payload)
		if diff := cmp.Diff(want, got, byAddress); err != nil || diff != "" {
			t.Errorf("from %x, by default: %v\n%s", from, err, diff)
		}
		for n := range payload {
			if _, err := ParseEndpoint(from, payload[:n]); err == nil {
				t.Errorf("the first %d bytes parse", n)
			}
		}
		want.Reliable, want.Multicast = !reliable, []netip.AddrPort{netip.MustParseAddrPort("239.255.0.1:7401")}
		got, err = ParseEndpoint(from, want.AppendPayload(nil))
		if diff := cmp.Diff(want, got, byAddress); err != nil || diff != "" {
			t.Errorf("from %x, as stated: %v\n%s", from, err, diff)
		}
	}
}

func TestBadAnnouncements(t *testing.T) {
	for _, c := range []struct {
		name, old, changed string
		want               error
	}{
		{"plain CDR", "00020000\n", "00000000", ErrInvalid},
		{"no topic", "0005000c", "8005000c", ErrInvalid},
		{"no GUID", "005a0010", "805a0010", ErrInvalid},
		{"huge string", "00000005 7274", "ffffffff 7274", ErrTruncated},
		{"huge partition count", "00290014 00000002", "00290014 ffffffff", ErrTruncated},
	} {
		payload := discoveryHex(t, strings.Replace(bigEndianEndpoint, c.old, c.changed, 1))
		if _, err := ParseEndpoint(PublicationsWriter, payload); !errors.Is(err, c.want) {
			t.Errorf("%s: %v, want %v", c.name, err, c.want)
		}
	}
}

func TestWithdrawn(t *testing.T) {
	const status, hash = "00710004 00000003 ", "00700010 0110030405060708090a0b0c 00000103 "
	guid := GUID{announcedPrefix, 0x103}
	for _, c := range []struct {
		name, qos, payload string
		want               bool
	}{
		{"key hash", hash + status, "", true},
		{"serialized key", status, "00020000 005a0010 0110030405060708090a0b0c 00000103 00010000", true},
		{"whole announcement", status, bigEndianEndpoint, true},
		{"no key", status, "", false},
		{"alive", hash, bigEndianEndpoint, false},
	} {
		d := Data{Writer: PublicationsWriter, InlineQoS: Params{discoveryHex(t, c.qos+"00010000"), true}, Payload: discoveryHex(t, c.payload)}
		if got, ok := d.Withdrawn(); ok != c.want || ok && got != guid {
			t.Errorf("%s: %v, %v", c.name, got, ok)
		}
	}
	// Cyclone DDS's secure goodbye has no key hash.
	secure := Data{Writer: SecureParticipantsWriter, InlineQoS: Params{discoveryHex(t, status+"00010000"), true},
		Payload: Withdrawal(ParticipantsWriter, 1, guid).Payload}
	if got, ok := secure.Withdrawn(); !ok || got != guid {
		t.Errorf("a secured participant: %v, %v", got, ok)
	}
	for _, writer := range []EntityID{ParticipantsWriter, SubscriptionsWriter} {
		d := Withdrawal(writer, 2, guid)
		if got, ok := d.Withdrawn(); !ok || got != guid || d.Droppable() {
			t.Errorf("Withdrawal from %x: %v, %v", writer, got, ok)
		}
	}
}

func FuzzParseParticipant(f *testing.F) {
	f.Add(discoveryHex(f, bigEndianParticipant))
	f.Fuzz(func(t *testing.T, payload []byte) {
		first, err := ParseParticipant(payload)
		if err != nil || len(payload) > 1<<15 {
			return
		}
		again, err := ParseParticipant(first.AppendPayload(nil))
		if diff := cmp.Diff(first, again, byAddress); err != nil || diff != "" {
			t.Fatalf("%v\n%s", err, diff)
		}
	})
}

func FuzzParseEndpoint(f *testing.F) {
	f.Add(discoveryHex(f, bigEndianEndpoint))
	f.Fuzz(func(t *testing.T, payload []byte) {
		first, err := ParseEndpoint(PublicationsWriter, payload)
		if err != nil || len(payload) > 1<<14 {
			return
		}
		again, err := ParseEndpoint(PublicationsWriter, first.AppendPayload(nil))
		if diff := cmp.Diff(first, again, byAddress); err != nil || diff != "" {
			t.Fatalf("%v\n%s", err, diff)
		}
	})
}
