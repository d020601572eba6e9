package rtps

import (
	"bytes"
	"encoding/binary"
	"net/netip"
)

// The parameters of SPDP and SEDP.
const (
	paramLease            = 0x0002
	paramTopic            = 0x0005
	paramType             = 0x0007
	paramDomain           = 0x000f
	paramVersion          = 0x0015
	paramVendor           = 0x0016
	paramReliability      = 0x001a
	paramDurability       = 0x001d
	paramPartition        = 0x0029
	paramUnicast          = 0x002f
	paramMulticast        = 0x0030
	paramDefaultUnicast   = 0x0031
	paramMetaUnicast      = 0x0032
	paramMetaMulticast    = 0x0033
	paramDefaultMulticast = 0x0048
	paramParticipantGUID  = 0x0050
	paramBuiltinEndpoints = 0x0058
	paramEndpointGUID     = 0x005a
	paramEntityName       = 0x0062
	paramDomainTag        = 0x4014
)

// The encapsulations of a parameter list.
const (
	listBigEndian    = 0x0002
	listLittleEndian = 0x0003
)

const (
	locatorSize = 24
	locatorUDP4 = 1
	locatorUDP6 = 2
	maxLocators = 16 // in one list; the rest are passed over
)

// Withdrawn returns the participant or endpoint that a sample of SPDP or SEDP
// disposes or unregisters. Stacks name it by a key hash, by a serialized key,
// or by its whole announcement. The payload must be the whole sample.
func (d *Data) Withdrawn() (GUID, bool) {
	if d.Status()&3 == 0 {
		return GUID{}, false
	}
	key := uint16(paramEndpointGUID)
	if d.Writer == ParticipantsWriter {
		key = paramParticipantGUID
	}
	if list, err := discoveryParams(d.Payload); err == nil {
		if v, ok := list.find(key, 16); ok {
			return GUIDFrom([16]byte(v)), true
		}
	}
	hash, ok := d.KeyHash()
	return GUIDFrom(hash), ok
}

// discoveryParams returns the complete parameter list that a payload holds.
func discoveryParams(payload []byte) (Params, error) {
	if len(payload) < 4 {
		return Params{}, ErrTruncated
	}
	kind := binary.BigEndian.Uint16(payload)
	if kind != listBigEndian && kind != listLittleEndian {
		return Params{}, ErrInvalid
	}
	list := Params{payload[4:], kind == listBigEndian}
	_, err := paramsLength(list.Bytes, orderOf(list.BigEndian))
	return list, err
}

// A cdr reads the values of parameters. Past the end of one it gives zeros and
// remembers the failure, so that a parser checks once.
type cdr struct {
	b     []byte
	o     order
	short bool
}

func (c *cdr) take(n uint32) []byte {
	if uint64(n) > uint64(len(c.b)) {
		c.b, c.short = nil, true
		return nil
	}
	v := c.b[:n]
	c.b = c.b[min(align(int(n)), len(c.b)):]
	return v
}

func (c *cdr) uint32() uint32 {
	if v := c.take(4); v != nil {
		return c.o.uint32(v)
	}
	return 0
}

func (c *cdr) array16() (a [16]byte) {
	copy(a[:], c.take(16))
	return a
}

func (c *cdr) string() string {
	return string(bytes.TrimSuffix(c.take(c.uint32()), []byte{0}))
}

// locator adds the value to list if it is a usable UDP address.
func (c *cdr) locator(list []netip.AddrPort) []netip.AddrPort {
	kind, port, raw := c.uint32(), c.uint32(), c.array16()
	addr := netip.AddrFrom16(raw).Unmap()
	if kind == locatorUDP4 {
		addr = netip.AddrFrom4([4]byte(raw[12:]))
	}
	if kind != locatorUDP4 && kind != locatorUDP6 || port == 0 || port > 0xffff ||
		addr.IsUnspecified() || len(list) == maxLocators {
		return list
	}
	return append(list, netip.AddrPortFrom(addr, uint16(port)))
}

// A listWriter builds a little-endian parameter list.
type listWriter []byte

func newList(b []byte) listWriter { return append(b, 0, listLittleEndian, 0, 0) }

func (l *listWriter) bytes(id uint16, value []byte) {
	b := littleEndian.append16(littleEndian.append16(*l, id), uint16(align(len(value))))
	*l = pad(append(b, value...), len(value))
}

func (l *listWriter) words(id uint16, words ...uint32) {
	var value []byte
	for _, w := range words {
		value = littleEndian.append32(value, w)
	}
	l.bytes(id, value)
}

func (l *listWriter) guid(id uint16, g GUID) {
	value := g.Bytes()
	l.bytes(id, value[:])
}

// string leaves an empty value out.
func (l *listWriter) string(id uint16, s string) {
	if s != "" {
		l.bytes(id, appendString(nil, s))
	}
}

func (l *listWriter) locators(id uint16, list []netip.AddrPort) {
	for _, a := range list {
		kind, raw := uint32(locatorUDP6), a.Addr().As16()
		if a.Addr().Is4() {
			kind, raw[10], raw[11] = locatorUDP4, 0, 0
		}
		value := littleEndian.append32(make([]byte, 0, locatorSize), kind)
		l.bytes(id, append(littleEndian.append32(value, uint32(a.Port())), raw[:]...))
	}
}

func (l *listWriter) end() []byte {
	l.bytes(paramSentinel, nil)
	return *l
}

func appendString(b []byte, s string) []byte {
	b = append(littleEndian.append32(b, uint32(len(s)+1)), s...)
	return pad(append(b, 0), len(s)+1)
}

// Withdrawal returns the sample with which a discovery writer disposes a
// participant or an endpoint.
func Withdrawal(writer EntityID, seq int64, gone GUID) Data {
	var qos listWriter
	qos.guid(paramKeyHash, gone)
	qos.bytes(paramStatus, []byte{0, 0, 0, 3})
	key := newList(nil)
	if writer == ParticipantsWriter {
		key.guid(paramParticipantGUID, gone)
	} else {
		key.guid(paramEndpointGUID, gone)
	}
	return Data{Writer: writer, Seq: seq, InlineQoS: Params{Bytes: qos.end()}, Payload: key.end(), Key: true}
}
