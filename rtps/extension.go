package rtps

// A HeaderExtension is the optional rest of an RTPS 2.5 message header.
type HeaderExtension struct {
	MessageLength uint32 // 0 if absent
	Time          Time
	Checksum      []byte // 0, 4, 8 or 16 bytes
	Params        Params
}

// ParseHeaderExtension parses HEADER_EXTENSION.
func ParseHeaderExtension(s Submessage) (HeaderExtension, error) {
	// Flag bits 1 to 4 announce the length, the time and two reserved fields.
	var sizes [5]int
	for i, n := range [...]int{4, 8, 4, 8} {
		sizes[i] = n * int(s.Flags>>(i+1)&1)
	}
	sizes[4] = [...]int{0, 4, 8, 16}[s.Flags>>5&3]
	var fields [5][]byte
	rest := s.Body
	for i, n := range sizes {
		if len(rest) < n {
			return HeaderExtension{}, ErrTruncated
		}
		fields[i], rest = rest[:n], rest[n:]
	}
	o, h := order(s.Flags), HeaderExtension{Checksum: fields[4]}
	if len(fields[0]) > 0 {
		h.MessageLength = o.uint32(fields[0])
	}
	if len(fields[1]) > 0 {
		h.Time = Time{o.uint32(fields[1]), o.uint32(fields[1][4:]), true}
	}
	if s.Flags&0x80 != 0 {
		n, err := paramsLength(rest, o)
		if err != nil {
			return HeaderExtension{}, err
		}
		h.Params = Params{rest[:n], o.big()}
	}
	return h, nil
}
