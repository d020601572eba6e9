package safetext

import (
	"bytes"
	"encoding/json"
	"strings"
	"testing"
	"unicode/utf8"
)

var cases = map[string]string{
	"/camera/image":        "/camera/image",
	`/カメラ "é" \`:           `/カメラ "é" \`,
	"a\x1b[2Jb":            `a\x1b[2Jb`,
	"a\r\nb\t":             `a\r\nb\t`,
	"\x00\x7f\u009b":       `\x00\x7f\u009b`,
	"\u202eevil\u2066":     `\u202eevil\u2066`,
	"\u2028\U000e0041":     `\u2028\U000e0041`,
	"\xff\xe3\x82 \ufffd!": `\xff\xe3\x82 ` + "\ufffd!",
}

func TestEscape(t *testing.T) {
	for in, want := range cases {
		if got := Escape(in); got != want {
			t.Errorf("Escape(%q) = %q, want %q", in, got, want)
		}
	}
}

func FuzzText(f *testing.F) {
	for in := range cases {
		f.Add(in)
	}
	f.Fuzz(func(t *testing.T, in string) {
		got := Escape(in)
		if !utf8.ValidString(got) || strings.ContainsFunc(got, unprintable) || Escape(got) != got {
			t.Errorf("Escape(%q) = %q", in, got)
		}

		var out bytes.Buffer
		if err := WriteJSON(&out, in); err != nil {
			t.Fatal(err)
		}
		if strings.ContainsFunc(strings.TrimSuffix(out.String(), "\n"), unprintable) {
			t.Errorf("JSON of %q is not printable: %q", in, &out)
		}
		var back string
		if err := json.Unmarshal(out.Bytes(), &back); err != nil || back != string([]rune(in)) {
			t.Errorf("JSON of %q decodes to %q, %v", in, back, err)
		}
	})
}

func TestWord(t *testing.T) {
	for s, want := range map[string]bool{"/camera/image_2": true, "": false, "-x": false, "a b": false, "a$b": false, "a\nb": false, "(unnamed)": false} {
		if Word(s) != want {
			t.Errorf("Word(%q) = %t", s, !want)
		}
	}
}
