package rtps

import (
	"strings"
	"testing"
)

func BenchmarkWalk(b *testing.B) {
	message := wire(b, headerHex+strings.Repeat("0901 0800 01000000 02000000"+dataHex, 100))
	for b.Loop() {
		m, _ := Parse(message)
		for s, ok := m.Next(); ok; s, ok = m.Next() {
			if s.Kind == KindData {
				_, _ = ParseData(s)
			}
		}
	}
}
