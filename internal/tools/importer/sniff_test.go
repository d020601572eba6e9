package importer

import (
	"strings"
	"testing"
)

func TestAFileThatIsNotXMLIsNamedForWhatItIs(t *testing.T) {
	for text, want := range map[string]string{
		" \n":                              "it is empty",
		"interfaces:\n  - name: wlan0\n":   "a shaperd config already",
		"node:\n  limit: a < b\n":          `it begins with "node:"`,
		"# caf\xe9 & <b>\nsome: thing\n":   "it begins with",
		`{"profiles": ["<a>"]}`:            "it is JSON",
		"\x1f\x8b\x08\x00<dds":             "compressed",
		"\xd4\xc3\xb2\xa1\x02\x00\x04\x00": "shaperd inspect",
		"\x7fELF\x02\x01\x01\x00<":         "it is not text",
	} {
		_, err := Import(strings.NewReader(text), "")
		if err == nil || !strings.HasPrefix(err.Error(), "not an XML file: ") || !strings.Contains(err.Error(), want) {
			t.Errorf("%q: got %v, want %q", text, err, want)
		}
	}
	mustImport(t, "From the wiki:\n"+read(t, "testdata/fastdds.xml"), "")
}
