package status

import (
	"bytes"
	"encoding/json"
	"fmt"
	"os"
	"testing"
)

// The first release wrote this status, with every field set. Never regenerate
// it: fields may be added, but these keep their names, places and types.
func TestReleasedFieldsRemain(t *testing.T) {
	released, err := os.ReadFile("testdata/released/status.json")
	if err != nil {
		t.Fatal(err)
	}
	var s Status
	decoder := json.NewDecoder(bytes.NewReader(released))
	decoder.DisallowUnknownFields()
	if err := decoder.Decode(&s); err != nil {
		t.Fatal(err)
	}
	// Decoding alone ignores the case of names.
	current, err := json.Marshal(s)
	if err != nil {
		t.Fatal(err)
	}
	got := leaves(t, current)
	for path, want := range leaves(t, released) {
		if got[path] != want {
			t.Errorf("%s is %q, was %q", path, got[path], want)
		}
	}
}

// leaves returns the text of each scalar in a JSON document, by its path.
func leaves(t *testing.T, document []byte) map[string]string {
	t.Helper()
	found := map[string]string{}
	var walk func(path string, value json.RawMessage)
	walk = func(path string, value json.RawMessage) {
		var object map[string]json.RawMessage
		var array []json.RawMessage
		switch {
		case json.Unmarshal(value, &object) == nil:
			for key, member := range object {
				walk(path+"."+key, member)
			}
		case json.Unmarshal(value, &array) == nil:
			for i, element := range array {
				walk(fmt.Sprintf("%s[%d]", path, i), element)
			}
		default:
			found[path] = string(value)
		}
	}
	walk("", document)
	if len(found) == 0 {
		t.Fatalf("no values in %s", document)
	}
	return found
}
