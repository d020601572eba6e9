package rtps

// An AckNack acknowledges the samples below Missing.Base, and asks for those
// in Missing.
type AckNack struct {
	Reader, Writer EntityID
	Missing        Set
	Count          int32
	Final          bool // the writer need not answer with a heartbeat
}

// ParseAckNack parses ACKNACK. The base may be 0: Fast DDS sends that before
// its first heartbeat.
func ParseAckNack(s Submessage) (AckNack, error) {
	o, b := order(s.Flags), s.Body
	if len(b) < 16 {
		return AckNack{}, ErrTruncated
	}
	a := AckNack{Missing: Set{Base: o.seq(b[8:])}, Final: s.Flags&flagFinal != 0}
	a.Reader, a.Writer = entities(b)
	rest, err := a.Missing.decodeBitmap(b[16:], o, 4)
	if err != nil {
		return AckNack{}, err
	}
	a.Count = int32(o.uint32(rest))
	return a, nil
}

// Append adds the submessage to b.
func (a *AckNack) Append(b []byte) []byte {
	const o = littleEndian
	b = o.header(b, KindAckNack, flag(a.Final, flagFinal), 20+a.Missing.bitmapLength())
	b = o.appendSeq(appendEntities(b, a.Reader, a.Writer), a.Missing.Base)
	return o.append32(a.Missing.appendBitmap(b), uint32(a.Count))
}

// A NackFrag asks for fragments of one sample, counted from 1.
type NackFrag struct {
	Reader, Writer EntityID
	Seq            int64
	Missing        Set
	Count          int32
}

// ParseNackFrag parses NACK_FRAG.
func ParseNackFrag(s Submessage) (NackFrag, error) {
	o, b := order(s.Flags), s.Body
	if len(b) < 20 {
		return NackFrag{}, ErrTruncated
	}
	n := NackFrag{Seq: o.seq(b[8:]), Missing: Set{Base: int64(o.uint32(b[16:]))}}
	n.Reader, n.Writer = entities(b)
	rest, err := n.Missing.decodeBitmap(b[20:], o, 4)
	if err != nil {
		return NackFrag{}, err
	}
	if !validSeq(n.Seq) || n.Missing.Base == 0 {
		return NackFrag{}, ErrInvalid
	}
	n.Count = int32(o.uint32(rest))
	return n, nil
}

// Append adds the submessage to b.
func (n *NackFrag) Append(b []byte) []byte {
	const o = littleEndian
	b = o.header(b, KindNackFrag, 0, 24+n.Missing.bitmapLength())
	b = o.append32(o.appendSeq(appendEntities(b, n.Reader, n.Writer), n.Seq), uint32(n.Missing.Base))
	return o.append32(n.Missing.appendBitmap(b), uint32(n.Count))
}
