package rtps

// The sizes of INFO submessages, header included.
const (
	InfoDestLength = 16
	InfoTimeLength = 12
)

const flagInvalidate = 0x02

// A Time is a source timestamp. The zero value says that there is none.
type Time struct {
	Seconds, Fraction uint32
	Valid             bool
}

// Context is what the header and the INFO submessages so far say about a
// submessage.
type Context struct {
	Source Header
	Dest   Prefix
	Time   Time
}

// infoLength returns the least body that Context.apply reads.
func infoLength(kind Kind, flags uint8) int {
	switch {
	case kind == KindInfoTime && flags&flagInvalidate == 0:
		return 8
	case kind == KindInfoDest:
		return 12
	case kind == KindInfoSource:
		return 20
	}
	return 0
}

func (c *Context) apply(kind Kind, flags uint8, body []byte) {
	switch kind {
	case KindInfoTime:
		c.Time = Time{}
		if o := order(flags); flags&flagInvalidate == 0 {
			c.Time = Time{o.uint32(body), o.uint32(body[4:]), true}
		}
	case KindInfoDest:
		c.Dest = Prefix(body)
	case KindInfoSource:
		c.Source, c.Time = decodeHeader(body[4:]), Time{}
	}
}

// AppendInfoTime adds an INFO_TS that sets or invalidates the timestamp.
func AppendInfoTime(b []byte, t Time) []byte {
	if !t.Valid {
		return littleEndian.header(b, KindInfoTime, flagInvalidate, 0)
	}
	b = littleEndian.header(b, KindInfoTime, 0, 8)
	return littleEndian.append32(littleEndian.append32(b, t.Seconds), t.Fraction)
}

// AppendInfoDest adds an INFO_DST.
func AppendInfoDest(b []byte, dest Prefix) []byte {
	return append(littleEndian.header(b, KindInfoDest, 0, len(dest)), dest[:]...)
}
