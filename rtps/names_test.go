package rtps

import "testing"

func TestTopicNames(t *testing.T) {
	for name, dds := range map[string]string{"/a/b": "rt/a/b", "/*": "rt/*", "rt/a": "rt/a", "Square": "Square", "*": "*", "": ""} {
		if got := DDSName(name); got != dds {
			t.Errorf("DDSName(%q) = %q, want %q", name, got, dds)
		}
	}
	for dds, ros := range map[string]string{"rt/a/b": "/a/b", "rq/addRequest": "", "rtx/a": "", "rt": "", "/a": ""} {
		if got, ok := ROSName(dds); got != ros || ok != (ros != "") {
			t.Errorf("ROSName(%q) = %q, %v; want %q", dds, got, ok, ros)
		}
	}
}
