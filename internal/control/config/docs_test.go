package config

import (
	"regexp"
	"strings"
	"testing"
)

const manualPath = "../../../docs/config.md"

func TestManualExamples(t *testing.T) {
	manual := mustRead(t, manualPath)
	examples := regexp.MustCompile("(?s)```yaml\n(.*?)```").FindAllStringSubmatch(manual, -1)
	if len(examples) < 2 {
		t.Fatal("the examples are missing")
	}
	for _, example := range examples {
		checkWarning(t, mustParse(t, example[1]), "")
	}
	if report := mustParse(t, examples[1][1]).Describe(); !strings.Contains(manual, report) {
		t.Errorf("the manual does not show:\n%s", report)
	}
	_, err := Parse("shaperd.yaml", []byte("interfaces:\n- name: a\n  rate: 20mbps\ntopics:\n- match: /a\n  keep_lastest: 1\n"))
	if err == nil || !strings.Contains(manual, err.Error()) {
		t.Errorf("the manual does not show:\n%v", err)
	}
}

func TestManualHasEveryKey(t *testing.T) {
	manual := mustRead(t, manualPath)
	for section, known := range sections() {
		text := regexp.MustCompile(`(?s)\n### ` + section + `\n.*?\n##`).FindString(manual)
		text += strings.Join(regexp.MustCompile("(?m)^\\| `"+section+"` .*").FindAllString(manual, -1), "")
		for key := range known {
			if !strings.Contains(text, "`"+key+"`") {
				t.Errorf("%s.%s is not in the manual", section, key)
			}
		}
	}
}
