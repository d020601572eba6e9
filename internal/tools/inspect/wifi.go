package inspect

import (
	"bytes"
	"encoding/binary"

	"github.com/gopacket/gopacket/layers"
)

// Radiotap and 802.11 are read here because gopacket's layers copy each frame to
// add a checksum, and do not open the aggregates that every 802.11ac radio sends.

// Bits of a radiotap header: its first word of fields present, and its flags.
const (
	hasTimer, hasFlags, hasMoreWords = 1 << 0, 1 << 1, 1 << 31
	endsInChecksum, padded, badFrame = 0x10, 0x20, 0x40
)

// Bits of an 802.11 header: the two bytes of frame control, and QoS control.
const (
	versionAndType, dataFrame, noBody, hasQoS = 0x0f, 0x08, 0x40, 0x80
	fourAddresses, retry, protected, hasHT    = 0x03, 0x08, 0x40, 0x80
	trafficID, aggregate                      = 0x0f, 0x80
)

// A wifiFrame is an 802.11 frame that carries data.
type wifiFrame struct {
	wifiSender
	sequence                    uint16
	retry, protected, aggregate bool
	body                        []byte
}

// A wifiSender is what has a series of sequence numbers to itself.
type wifiSender struct {
	transmitter, receiver [6]byte
	trafficID             byte
}

// skipRadiotap returns the 802.11 frame behind a radiotap header, and its flags.
func skipRadiotap(b []byte) (frame []byte, flags byte) {
	if len(b) < 8 || b[0] != 0 {
		return nil, 0
	}
	length := int(binary.LittleEndian.Uint16(b[2:]))
	if length < 8 || length > len(b) {
		return nil, 0
	}
	present, at := binary.LittleEndian.Uint32(b[4:]), 8
	for word := present; word&hasMoreWords != 0 && at+4 <= length; at += 4 {
		word = binary.LittleEndian.Uint32(b[at:])
	}
	if present&hasTimer != 0 {
		at = (at+7)&^7 + 8
	}
	if present&hasFlags != 0 && at < length {
		flags = b[at]
	}
	return b[length:], flags
}

func parseWifi(r *record) (f wifiFrame, ok bool) {
	b, flags := skipRadiotap(r.data)
	if flags&endsInChecksum != 0 && len(r.data) >= r.Length {
		b = b[:max(len(b)-4, 0)]
	}
	at := 24
	if len(b) < at || flags&badFrame != 0 || b[0]&(versionAndType|noBody) != dataFrame {
		return f, false
	}
	f.receiver, f.transmitter, f.sequence = [6]byte(b[4:]), [6]byte(b[10:]), binary.LittleEndian.Uint16(b[22:])
	f.retry, f.protected = b[1]&retry != 0, b[1]&protected != 0
	if b[1]&fourAddresses == fourAddresses {
		at += 6
	}
	if b[0]&hasQoS != 0 && at < len(b) {
		f.trafficID, f.aggregate = b[at]&trafficID, b[at]&aggregate != 0
		if at += 2; b[1]&hasHT != 0 {
			at += 4
		}
	}
	if flags&padded != 0 {
		at = (at + 3) &^ 3
	}
	f.body = b[min(at, len(b)):]
	return f, true
}

var snapHeader = []byte{0xaa, 0xaa, 3, 0, 0, 0}

// packets returns the IP packets in the frame.
func (f *wifiFrame) packets() (list [][]byte) {
	add := func(b []byte) {
		if b, ok := bytes.CutPrefix(b, snapHeader); ok && len(b) >= 2 {
			if ip := etherPayload(layers.EthernetType(binary.BigEndian.Uint16(b)), b[2:]); ip != nil {
				list = append(list, ip)
			}
		}
	}
	if !f.aggregate {
		add(f.body)
		return list
	}
	for b := f.body; len(b) > ethernetHeader; {
		end := ethernetHeader + int(binary.BigEndian.Uint16(b[12:]))
		add(b[ethernetHeader:min(end, len(b))])
		b = b[min((end+3)&^3, len(b)):]
	}
	return list
}

const (
	maxWifiSenders = 1 << 10
	retryWindow    = 1 << 10 // frames: the largest that may be acknowledged as a block
)

// retries remembers the latest sequence numbers of each sender, each plus one.
type retries map[wifiSender]*[retryWindow]uint32

// repeats notes a frame, and reports whether it is the radio's retry of one
// that the capture holds.
func (r retries) repeats(f *wifiFrame) bool {
	if r[f.wifiSender] == nil {
		if len(r) >= maxWifiSenders {
			clear(r)
		}
		r[f.wifiSender] = new([retryWindow]uint32)
	}
	last := &r[f.wifiSender][f.sequence>>4%retryWindow]
	again := f.retry && *last == uint32(f.sequence)+1
	*last = uint32(f.sequence) + 1
	return again
}

// wifi counts the packets in a radiotap record. They are given the size that
// they have on the sender's interface, which is what a rate in the config counts.
func (c *capture) wifi(r *record) {
	f, ok := parseWifi(r)
	switch {
	case !ok:
	case f.protected:
		c.EncryptedPackets++
	case c.retries.repeats(&f):
		c.RepeatedPackets++
	default:
		for _, ip := range f.packets() {
			// Between two stations a packet is in the air twice, by way of the access point.
			c.captured(ip, capturePoint{device: r.InterfaceIndex, transmitter: f.transmitter}, ethernetHeader)
		}
	}
}
