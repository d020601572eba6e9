package rtps

import (
	"math"
	"net/netip"
	"time"
)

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

// durationWords returns a duration's seconds and fraction. The fraction is
// rounded up, since parsing rounds down.
func durationWords(d time.Duration) []uint32 {
	return []uint32{uint32(min(d/time.Second, math.MaxInt32)), uint32((d%time.Second<<32 + time.Second - 1) / time.Second)}
}

func appendString(b []byte, s string) []byte {
	b = append(littleEndian.append32(b, uint32(len(s)+1)), s...)
	return pad(append(b, 0), len(s)+1)
}
