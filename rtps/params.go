package rtps

const (
	paramSentinel = 0x0001
	paramKeyHash  = 0x0070
	paramStatus   = 0x0071
)

// Params is a parameter list: inline QoS, or the payload of discovery data.
type Params struct {
	Bytes     []byte
	BigEndian bool
}

// Next returns the next parameter. It stops at the sentinel, and at a
// parameter that runs past the end.
func (p *Params) Next() (id uint16, value []byte, ok bool) {
	if len(p.Bytes) < 4 {
		return 0, nil, false
	}
	o := orderOf(p.BigEndian)
	id, end := o.uint16(p.Bytes), 4+int(o.uint16(p.Bytes[2:]))
	if id == paramSentinel || end > len(p.Bytes) {
		return 0, nil, false
	}
	value, p.Bytes = p.Bytes[4:end], p.Bytes[end:]
	return id, value, true
}

// find returns the first parameter with the given id and at least n bytes.
func (p Params) find(want uint16, n int) ([]byte, bool) {
	for {
		id, value, ok := p.Next()
		if !ok || id == want && len(value) >= n {
			return value, ok
		}
	}
}

// paramsLength returns the size of the list that opens b, with its sentinel.
func paramsLength(b []byte, o order) (int, error) {
	for at := 0; at+4 <= len(b); {
		id, n := o.uint16(b[at:]), int(o.uint16(b[at+2:]))
		if id == paramSentinel {
			return at + 4, nil
		}
		if n%4 != 0 {
			return 0, ErrInvalid
		}
		at += 4 + n
	}
	return 0, ErrTruncated
}
