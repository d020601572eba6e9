package top

import (
	"io"
	"regexp"
	"unicode/utf8"
)

// A key is a character, or one of the negative values below.
type key rune

const (
	keyUnknown key = -iota - 1
	keyUp
	keyDown
	keyLeft
	keyRight
	keyPageUp
	keyPageDown
	keyHome
	keyEnd
	keyBackTab
)

const (
	keyInterrupt key = 0x03
	keyCtrlH     key = 0x08
	keyEnter     key = '\r'
	keyEscape    key = 0x1b
	keyBackspace key = 0x7f
)

var (
	sequence = regexp.MustCompile(`^\x1b[\[O]([0-9;]*[@-~])`)
	named    = map[string]key{
		"A": keyUp, "B": keyDown, "C": keyRight, "D": keyLeft, "Z": keyBackTab,
		"5~": keyPageUp, "6~": keyPageDown,
		"H": keyHome, "1~": keyHome, "7~": keyHome,
		"F": keyEnd, "4~": keyEnd, "8~": keyEnd,
	}
)

// readKeys calls press for each key until the input ends. A terminal writes
// each key's bytes together, which is what tells Escape from a sequence.
func readKeys(in io.Reader, press func(key)) {
	buf := make([]byte, 4096)
	for {
		n, err := in.Read(buf)
		for b := buf[:n]; len(b) > 0; {
			k, size := decodeKey(b)
			press(k)
			b = b[size:]
		}
		if err != nil {
			return
		}
	}
}

func decodeKey(b []byte) (k key, size int) {
	if match := sequence.FindSubmatch(b); match != nil {
		if k, ok := named[string(match[1])]; ok {
			return k, len(match[0])
		}
		return keyUnknown, len(match[0])
	}
	r, size := utf8.DecodeRune(b)
	return key(r), size
}
