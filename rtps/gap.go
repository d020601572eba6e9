package rtps

// A Gap tells a reader not to wait for the samples from Start to Also.Base-1,
// nor for those in Also.
type Gap struct {
	Reader, Writer EntityID
	Start          int64
	Also           Set
}

// ParseGap parses GAP, without the group information of RTPS 2.4.
func ParseGap(s Submessage) (Gap, error) {
	o, b := order(s.Flags), s.Body
	if len(b) < 24 {
		return Gap{}, ErrTruncated
	}
	g := Gap{Start: o.seq(b[8:]), Also: Set{Base: o.seq(b[16:])}}
	g.Reader, g.Writer = entities(b)
	if _, err := g.Also.decodeBitmap(b[24:], o, 0); err != nil {
		return Gap{}, err
	}
	if !validSeq(g.Start) {
		return Gap{}, ErrInvalid
	}
	return g, nil
}

// Length returns how many bytes Append adds.
func (g *Gap) Length() int { return submessageHeader + 24 + g.Also.bitmapLength() }

// Append adds the submessage to b.
func (g *Gap) Append(b []byte) []byte {
	const o = littleEndian
	b = appendEntities(o.header(b, KindGap, 0, g.Length()-submessageHeader), g.Reader, g.Writer)
	return g.Also.appendBitmap(o.appendSeq(o.appendSeq(b, g.Start), g.Also.Base))
}
