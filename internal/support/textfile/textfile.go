// Package textfile undoes the differences between editors' ways of saving text.
package textfile

import (
	"bytes"
	"errors"
	"strings"

	"golang.org/x/text/encoding"
	"golang.org/x/text/encoding/unicode"
	"golang.org/x/text/encoding/unicode/utf32"
)

var lineEnds = strings.NewReplacer("\r\r\n", "\n", "\r\n", "\n", "\r", "\n")

// Decode converts UTF-16 and UTF-32 to UTF-8, and every line end to LF, and
// removes byte-order marks. Other bytes are kept, so the result may be in a
// legacy code page.
func Decode(data []byte) (string, error) {
	if enc, width := wideEncoding(data); enc != nil {
		if len(data)%width != 0 {
			return "", errors.New("the file starts as UTF-16 or UTF-32 and is cut short or mixes encodings; save it as UTF-8")
		}
		var err error
		if data, err = enc.NewDecoder().Bytes(data); err != nil {
			return "", err
		}
	}
	text := strings.ReplaceAll(string(data), "\uFEFF", "") // joined files have several
	return lineEnds.Replace(strings.TrimSuffix(text, "\x1a")), nil
}

// wideEncoding recognises an encoding by its byte-order mark, or by the zero
// bytes around a first character that is ASCII.
func wideEncoding(b []byte) (enc encoding.Encoding, width int) {
	switch {
	case len(b) >= 4 && b[0] == 0 && b[1] == 0 && b[3] != 0:
		return utf32.UTF32(utf32.BigEndian, utf32.IgnoreBOM), 4
	case len(b) >= 4 && b[0] != 0 && b[2] == 0 && b[3] == 0:
		return utf32.UTF32(utf32.LittleEndian, utf32.IgnoreBOM), 4
	case bytes.HasPrefix(b, []byte{0xFE, 0xFF}), len(b) >= 2 && b[0] == 0 && b[1] != 0:
		return unicode.UTF16(unicode.BigEndian, unicode.IgnoreBOM), 2
	case bytes.HasPrefix(b, []byte{0xFF, 0xFE}), len(b) >= 2 && b[0] != 0 && b[1] == 0:
		return unicode.UTF16(unicode.LittleEndian, unicode.IgnoreBOM), 2
	}
	return nil, 0
}
