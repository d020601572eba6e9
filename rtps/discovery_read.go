package rtps

import (
	"bytes"
	"encoding/binary"
	"math"
	"net/netip"
	"time"
)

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

func (c *cdr) duration() time.Duration {
	seconds, fraction := int32(c.uint32()), c.uint32()
	return time.Duration(seconds)*time.Second + time.Duration(fraction)*time.Second>>32
}

// finiteDuration reads a duration, and gives 0 for one that is infinite or negative.
func (c *cdr) finiteDuration() time.Duration {
	if d := c.duration(); d > 0 && d/time.Second < math.MaxInt32 {
		return d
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
