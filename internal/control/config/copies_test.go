package config

import (
	"strings"
	"testing"
)

func TestCopiesIsAutomaticOffOrANumber(t *testing.T) {
	for text, want := range map[string]int{"auto": 0, "off": 1, "false": 1, "1": 1, "4": 4, "0": -1, "5": -1, "true": -1} {
		c, err := Parse("f", []byte(`topics: [{match: "*", copies: `+text+`}]`))
		if want < 0 && (err == nil || !strings.Contains(err.Error(), "or auto, or off")) {
			t.Errorf("%s: %v", text, err)
		}
		// It drops nothing, so it holds for the topics that a wildcard spares too.
		if want >= 0 && (err != nil || c.Topic("rt/tf").Copies != want) {
			t.Errorf("%s: %+v, %v", text, c, err)
		}
	}
}
