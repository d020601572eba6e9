// Package safetext keeps text from the network from acting on a terminal or
// forging a line of a log.
package safetext

import (
	"encoding/json"
	"fmt"
	"io"
	"strconv"
	"strings"
	"unicode/utf16"
	"unicode/utf8"
)

// Escape returns s as printable, valid UTF-8 on one line. Control and format
// characters, bidirectional ones included, and invalid bytes are spelt as in a
// Go string. Backslashes and quotes stay, so escaping twice changes nothing.
func Escape(s string) string {
	if utf8.ValidString(s) && !strings.ContainsFunc(s, unprintable) {
		return s
	}
	var b strings.Builder
	for s != "" {
		r, n := utf8.DecodeRuneInString(s)
		if unprintable(r) || r == utf8.RuneError && n == 1 {
			quoted := strconv.Quote(s[:n])
			b.WriteString(quoted[1 : len(quoted)-1])
		} else {
			b.WriteString(s[:n])
		}
		s = s[n:]
	}
	return b.String()
}

// WriteJSON writes v as indented JSON that is safe to show on a terminal. It
// decodes to the same values as json.Marshal's, which lets DEL, C1 controls
// and bidirectional overrides through.
func WriteJSON(w io.Writer, v any) error {
	raw, err := json.MarshalIndent(v, "", "  ")
	if err != nil {
		return err
	}
	out := make([]byte, 0, len(raw)+1)
	for _, r := range string(raw) {
		if r == '\n' || !unprintable(r) { // a raw newline is indentation
			out = utf8.AppendRune(out, r)
			continue
		}
		for _, unit := range utf16.AppendRune(nil, r) {
			out = fmt.Appendf(out, `\u%04x`, unit)
		}
	}
	_, err = w.Write(append(out, '\n'))
	return err
}

func unprintable(r rune) bool { return !strconv.IsPrint(r) }

// Word reports whether s is one word that means nothing to a shell.
func Word(s string) bool {
	const plain = "abcdefghijklmnopqrstuvwxyzABCDEFGHIJKLMNOPQRSTUVWXYZ0123456789_/.-"
	return s != "" && s[0] != '-' && strings.Trim(s, plain) == ""
}
