package rtps

const (
	flagInlineQoS = 0x02

	flagData        = 0x04
	flagKey         = 0x08
	flagNonStandard = 0x10

	flagFragKey         = 0x04
	flagFragNonStandard = 0x08

	dataFields = 16 // octetsToInlineQos
	fragFields = 28
)

// The sizes of DATA and DATA_FRAG without inline QoS and payload.
const (
	DataOverhead     = submessageHeader + 4 + dataFields
	DataFragOverhead = submessageHeader + 4 + fragFields
)

// Data is DATA or, with a FragmentSize, DATA_FRAG.
type Data struct {
	Reader, Writer EntityID
	Seq            int64
	// InlineQoS ends with its sentinel. Its byte order is the submessage's.
	InlineQoS Params
	// Payload is the bytes of the sample from Offset on. Those of a DATA_FRAG
	// come without padding, unless it is Sealed.
	Payload     []byte
	Key         bool // the payload is a key, not a value
	NonStandard bool // the payload is not plainly serialized

	FragmentSize  uint16
	FirstFragment uint32 // counted from 1
	Fragments     uint16
	SampleSize    uint32 // of a DATA too
}

// ParseData parses DATA and DATA_FRAG.
func ParseData(s Submessage) (d Data, err error) {
	o, b, fields := order(s.Flags), s.Body, dataFields
	if s.Kind == KindDataFrag {
		fields = fragFields
	}
	if len(b) < 4+fields {
		return Data{}, ErrTruncated
	}
	d.Seq, d.InlineQoS.BigEndian = o.seq(b[12:]), o.big()
	d.Reader, d.Writer = entities(b[4:])
	skip := int(o.uint16(b[2:]))
	if skip < fields || !validSeq(d.Seq) {
		return Data{}, ErrInvalid
	}
	if len(b) < 4+skip {
		return Data{}, ErrTruncated
	}
	rest := b[4+skip:]
	if s.Flags&flagInlineQoS != 0 {
		n, err := paramsLength(rest, o)
		if err != nil {
			return Data{}, err
		}
		d.InlineQoS.Bytes, rest = rest[:n], rest[n:]
	}
	if s.Kind == KindDataFrag {
		err = d.decodeFragments(&s, rest)
	} else {
		err = d.decodeWhole(s.Flags, rest)
	}
	if err != nil {
		return Data{}, err
	}
	return d, nil
}

func (d *Data) decodeWhole(flags uint8, payload []byte) error {
	d.Key, d.NonStandard = flags&flagKey != 0, flags&flagNonStandard != 0
	if d.Key && flags&flagData != 0 {
		return ErrInvalid
	}
	if flags&(flagData|flagKey) != 0 {
		d.Payload, d.SampleSize = payload, uint32(len(payload))
	}
	return nil
}

func (d *Data) decodeFragments(s *Submessage, payload []byte) error {
	o, b := order(s.Flags), s.Body
	d.Key, d.NonStandard = s.Flags&flagFragKey != 0, s.Flags&flagFragNonStandard != 0
	d.FirstFragment, d.Fragments = o.uint32(b[20:]), o.uint16(b[24:])
	d.FragmentSize, d.SampleSize = o.uint16(b[26:]), o.uint32(b[28:])
	last := int64(d.FirstFragment) + int64(d.Fragments) - 1
	if d.FirstFragment == 0 || d.Fragments == 0 || d.FragmentSize == 0 ||
		(last-1)*int64(d.FragmentSize) >= int64(d.SampleSize) {
		return ErrInvalid
	}
	n := d.span()
	if int64(len(payload)) < n {
		return ErrTruncated
	}
	d.Payload = payload
	if !d.overlong() {
		d.Payload = payload[:n]
	}
	return nil
}

// span returns how many bytes of the sample a DATA_FRAG stands for.
func (d *Data) span() int64 {
	return min(int64(d.Fragments)*int64(d.FragmentSize), int64(d.SampleSize)-d.Offset())
}

// overlong reports whether a DATA_FRAG holds more than its bytes and their padding.
func (d *Data) overlong() bool { return d.FragmentSize != 0 && int64(len(d.Payload)) >= d.span()+4 }

// Offset returns where in the sample the payload starts.
func (d *Data) Offset() int64 {
	if d.FragmentSize == 0 {
		return 0
	}
	return int64(d.FirstFragment-1) * int64(d.FragmentSize)
}

// KeyHash returns the instance, if the writer shows it.
func (d *Data) KeyHash() ([16]byte, bool) {
	if v, ok := d.InlineQoS.find(paramKeyHash, 16); ok {
		return [16]byte(v), true
	}
	return [16]byte{}, false
}

// Status returns the flags that mark a dispose (1) or an unregister (2).
func (d *Data) Status() uint32 {
	if v, ok := d.InlineQoS.find(paramStatus, 4); ok {
		return order(0).uint32(v)
	}
	return 0
}

// Droppable reports whether this is an ordinary value, which a filter may
// skip, and not a change in the life of an instance.
func (d *Data) Droppable() bool { return len(d.Payload) > 0 && !d.Key && d.Status() == 0 }

// Length returns how many bytes Append adds.
func (d *Data) Length() int { return d.LengthWith(len(d.Payload)) }

// LengthWith returns the length that the submessage has with n bytes of payload.
func (d *Data) LengthWith(n int) int {
	if d.FragmentSize != 0 {
		return DataFragOverhead + len(d.InlineQoS.Bytes) + align(n)
	}
	return DataOverhead + len(d.InlineQoS.Bytes) + align(n)
}

// Append adds the submessage to b, padded so that another can follow it.
func (d *Data) Append(b []byte) []byte {
	return pad(append(d.AppendHeader(b, len(d.Payload)), d.Payload...), len(d.Payload))
}

// AppendHeader adds all that precedes a payload of n bytes. The caller adds
// those, and zeros up to a multiple of four.
func (d *Data) AppendHeader(b []byte, n int) []byte {
	o := orderOf(d.InlineQoS.BigEndian)
	kind, fields := KindData, uint16(dataFields)
	flags := flag(d.Key, flagKey) | flag(!d.Key && n > 0, flagData) | flag(d.NonStandard, flagNonStandard)
	if d.FragmentSize != 0 {
		kind, fields = KindDataFrag, fragFields
		flags = flag(d.Key, flagFragKey) | flag(d.NonStandard, flagFragNonStandard)
	}
	b = o.header(b, kind, flags|flag(len(d.InlineQoS.Bytes) > 0, flagInlineQoS), d.LengthWith(n)-submessageHeader)
	b = o.append16(o.append16(b, 0), fields)
	b = o.appendSeq(appendEntities(b, d.Reader, d.Writer), d.Seq)
	if d.FragmentSize != 0 {
		b = o.append16(o.append32(b, d.FirstFragment), d.Fragments)
		b = o.append32(o.append16(b, d.FragmentSize), d.SampleSize)
	}
	return append(b, d.InlineQoS.Bytes...)
}
