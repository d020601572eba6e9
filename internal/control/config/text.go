package config

import (
	"strings"
	"unicode"
	"unicode/utf8"

	"github.com/shaperd/shaperd/internal/support/textfile"
)

// decodeText returns the file as UTF-8 with LF line ends. It refuses, with
// their line, the characters that YAML would refuse without one or misread.
func decodeText(data []byte) (string, *mistake) {
	text, err := textfile.Decode(data)
	if err != nil {
		return "", mistakef(1, "%v", err)
	}
	var out strings.Builder
	number := 0
	for line := range strings.Lines(text) {
		number++
		// A comment means nothing in any encoding, so it need not be guessed.
		if !utf8.ValidString(line) {
			if i := commentStart(line); i < 0 || !utf8.ValidString(line[:i]) {
				return "", mistakef(number, "this line is not UTF-8; save the file as UTF-8")
			}
			line = strings.ToValidUTF8(line, "?")
		}
		if strings.TrimSpace(line) == "" || commentStart(strings.TrimSpace(line)) == 0 {
			out.WriteByte('\n')
			continue
		}
		if strings.HasPrefix(strings.TrimSpace(line), "```") {
			return "", mistakef(number, "``` marks an example in Markdown and is no part of it; remove the line")
		}
		for _, r := range line {
			switch {
			case r == '\t' || r == '\n':
			case unicode.Is(unicode.Zs, r): // no-break spaces come with text from web pages
				r = ' '
			case unicode.In(r, unicode.Cc, unicode.Zl, unicode.Zp) || r == 0xFFFE || r == 0xFFFF:
				return "", mistakef(number, "control character %U; a config is plain text", r)
			}
			out.WriteRune(r)
		}
	}
	return out.String(), nil
}

// commentStart returns the index of a line's comment, or -1. It gives up at a
// quote, inside which # is text.
func commentStart(line string) int {
	for i, r := range line {
		switch {
		case r == '#' && (i == 0 || line[i-1] == ' ' || line[i-1] == '\t'):
			return i
		case r == '"' || r == '\'':
			if end := strings.LastIndexByte(line, '#'); end > 0 && strings.Count(line[:end], string(r)) == 2 {
				return end
			}
			return -1
		}
	}
	return -1
}
