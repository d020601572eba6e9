package inspect

import (
	"encoding/binary"
	"slices"
	"strings"
	"testing"

	"github.com/gopacket/gopacket/layers"
)

var (
	bareRadiotap = []byte{0, 0, 8, 0, 0, 0, 0, 0}
	snapIPv4     = append(slices.Clone(snapHeader), 8, 0)
)

// fullRadiotap has two words of fields present, a timer, and then the flags.
func fullRadiotap(flags byte) []byte {
	return slices.Concat([]byte{0, 0, 25, 0, 3, 0, 0, 0x80}, make([]byte, 16), []byte{flags})
}

func wifiHeader(kind, flags, transmitter byte, n int, rest ...byte) []byte {
	h := make([]byte, 22)
	h[0], h[1], h[10] = kind, flags, transmitter
	return append(binary.LittleEndian.AppendUint16(h, uint16(n<<4)), rest...)
}

func inTheAir(t *testing.T, frames func(n int, ip []byte) [][]byte) *Report {
	s, air := images(), newScript()
	for n, p := range s.packets {
		for _, frame := range frames(n, p.ip) {
			air.packets = append(air.packets, timedPacket{p.at, frame})
		}
	}
	return read(t, air.file(t, format{link: layers.LinkTypeIEEE80211Radio, headers: rawIP.headers}))
}

func TestRadiotap(t *testing.T) {
	const qos = dataFrame | hasQoS
	plain := func(flags, transmitter byte, n int, ip []byte) []byte {
		return slices.Concat(bareRadiotap, wifiHeader(dataFrame, flags, transmitter, n), snapIPv4, ip)
	}
	want := read(t, images().file(t, format{link: layers.LinkTypeEthernet, headers: [][]byte{{1, 13: 0, 12: 8}}})).sent[0]
	for name, frames := range map[string]func(int, []byte) [][]byte{
		"plain": func(n int, ip []byte) [][]byte { return [][]byte{plain(1, 1, n, ip)} },
		"QoS, padded, with a checksum": func(n int, ip []byte) [][]byte {
			return [][]byte{slices.Concat(fullRadiotap(padded|endsInChecksum), wifiHeader(qos, 1, 1, n, 0, 0, 0, 0), snapIPv4, ip, make([]byte, 4))}
		},
		"four addresses and HT control": func(n int, ip []byte) [][]byte {
			return [][]byte{slices.Concat(bareRadiotap, wifiHeader(qos, fourAddresses|hasHT, 1, n, make([]byte, 12)...), snapIPv4, ip)}
		},
		"second in an aggregate": func(n int, ip []byte) [][]byte {
			length := binary.BigEndian.AppendUint16(make([]byte, 12), uint16(len(snapIPv4)+len(ip)))
			return [][]byte{slices.Concat(bareRadiotap, wifiHeader(qos, 1, 1, n, aggregate, 0), []byte{13: 3, 19: 0}, length, snapIPv4, ip)}
		},
		"retried":             func(n int, ip []byte) [][]byte { return [][]byte{plain(1, 1, n, ip), plain(1|retry, 1, n, ip)} },
		"only the retry seen": func(n int, ip []byte) [][]byte { return [][]byte{plain(1|retry, 1, n, ip)} },
		"relayed":             func(n int, ip []byte) [][]byte { return [][]byte{plain(1, 1, n, ip), plain(2, 2, n, ip)} },
		"among beacons and damaged frames": func(n int, ip []byte) [][]byte {
			return [][]byte{
				slices.Concat(bareRadiotap, wifiHeader(0x80, 0, 1, n), snapIPv4, ip),
				slices.Concat(fullRadiotap(badFrame), wifiHeader(dataFrame, 1, 1, n), snapIPv4, ip), plain(1, 1, n, ip),
			}
		},
	} {
		r := inTheAir(t, frames)
		if len(r.Topics) != 1 || r.Topics[0].Name != "/image" || r.Topics[0].Usage != want.Usage || r.sent[0].Usage != want.Usage {
			t.Errorf("%s: %+v\nwant %+v", name, r, want)
		}
	}

	r := inTheAir(t, func(n int, ip []byte) [][]byte { return [][]byte{plain(1|protected, 1, n, ip)} })
	if len(r.Topics) > 0 || !strings.Contains(r.String(), "Encrypted Wi-Fi frames: 61") {
		t.Errorf("under WPA: %v", r)
	}
	r = inTheAir(t, func(n int, ip []byte) [][]byte {
		return [][]byte{slices.Concat(fullRadiotap(padded|endsInChecksum), wifiHeader(qos, fourAddresses|hasHT, 1, n, 6, 6, 6, 6, 6, 6, aggregate, 0), ip)[:n+14]}
	})
	if r.Packets != 61 || len(r.Topics) > 0 {
		t.Errorf("cut short at every length: %v", r)
	}
}
