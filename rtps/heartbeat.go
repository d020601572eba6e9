package rtps

const (
	flagFinal      = 0x02
	flagLiveliness = 0x04
)

// HeartbeatLength is how many bytes Heartbeat.Append adds.
const HeartbeatLength = 32

// A Heartbeat says which samples a writer holds: none if Last is First-1.
type Heartbeat struct {
	Reader, Writer EntityID
	First, Last    int64
	Count          int32
	Final          bool // a reader that misses nothing need not answer
	Liveliness     bool
}

// ParseHeartbeat parses HEARTBEAT, without the group information of RTPS 2.4.
func ParseHeartbeat(s Submessage) (Heartbeat, error) {
	o, b := order(s.Flags), s.Body
	if len(b) < HeartbeatLength-submessageHeader {
		return Heartbeat{}, ErrTruncated
	}
	h := Heartbeat{
		First: o.seq(b[8:]), Last: o.seq(b[16:]), Count: int32(o.uint32(b[24:])),
		Final: s.Flags&flagFinal != 0, Liveliness: s.Flags&flagLiveliness != 0,
	}
	h.Reader, h.Writer = entities(b)
	if h.First < 0 || h.Last < max(h.First-1, 0) || h.Last > MaxSeq {
		return Heartbeat{}, ErrInvalid
	}
	return h, nil
}

// Append adds the submessage to b.
func (h *Heartbeat) Append(b []byte) []byte {
	const o = littleEndian
	b = o.header(b, KindHeartbeat, flag(h.Final, flagFinal)|flag(h.Liveliness, flagLiveliness), HeartbeatLength-submessageHeader)
	b = appendEntities(b, h.Reader, h.Writer)
	return o.append32(o.appendSeq(o.appendSeq(b, h.First), h.Last), uint32(h.Count))
}

// A HeartbeatFrag says how much of one sample a writer has sent.
type HeartbeatFrag struct {
	Reader, Writer EntityID
	Seq            int64
	LastFragment   uint32
	Count          int32
}

// ParseHeartbeatFrag parses HEARTBEAT_FRAG.
func ParseHeartbeatFrag(s Submessage) (HeartbeatFrag, error) {
	o, b := order(s.Flags), s.Body
	if len(b) < 24 {
		return HeartbeatFrag{}, ErrTruncated
	}
	h := HeartbeatFrag{Seq: o.seq(b[8:]), LastFragment: o.uint32(b[16:]), Count: int32(o.uint32(b[20:]))}
	h.Reader, h.Writer = entities(b)
	if !validSeq(h.Seq) || h.LastFragment == 0 {
		return HeartbeatFrag{}, ErrInvalid
	}
	return h, nil
}
