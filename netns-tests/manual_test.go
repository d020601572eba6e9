package netnstests

import (
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"regexp"
	"strings"
	"testing"

	"github.com/shaperd/shaperd/netns-tests/internal/lab"
)

func manualPages(t *testing.T) map[string]string {
	t.Helper()
	paths, err := filepath.Glob("../docs/*.md")
	must(t, err)
	pages := map[string]string{}
	for _, path := range append(paths, "../README.md") {
		text, err := os.ReadFile(path)
		must(t, err)
		pages[path] = string(text)
	}
	return pages
}

// examples returns the manual's code blocks in one language.
func examples(t *testing.T, language string) (blocks []string) {
	t.Helper()
	for _, page := range manualPages(t) {
		for _, m := range regexp.MustCompile("(?s)```"+language+"\n(.*?)```").FindAllStringSubmatch(page, -1) {
			blocks = append(blocks, m[1])
		}
	}
	if len(blocks) == 0 {
		t.Fatalf("the manual has no %s", language)
	}
	return blocks
}

func TestManualLinksLeadSomewhere(t *testing.T) {
	for path, page := range manualPages(t) {
		for _, m := range regexp.MustCompile(`\]\(([^)#]*)(?:#([^)]*))?\)`).FindAllStringSubmatch(page, -1) {
			target := path
			if m[1] != "" {
				target = filepath.Join(filepath.Dir(path), m[1])
			}
			text, err := os.ReadFile(target)
			heading := regexp.MustCompile("(?im)^#+ " + strings.ReplaceAll(m[2], "-", `\W+`) + "$")
			if !strings.Contains(m[1], "://") && (err != nil || m[2] != "" && !heading.Match(text)) {
				t.Errorf("%s: %s leads nowhere", path, m[0])
			}
		}
	}
}

func TestManualConfigsAreValid(t *testing.T) {
	n := lab.Test(t)
	path := filepath.Join(n.Dir, "example.yaml")
	for _, config := range examples(t, "yaml") {
		must(t, os.WriteFile(path, []byte(config), 0o644))
		if r := n.Robot.Try(n.ShaperdPath(), "check", path); r.Code != 0 {
			t.Errorf("%s\n%s", config, r.Stderr)
		}
	}
}

// setUpCommands change the machine, or are the test run itself. Other tests
// cover what they lead to.
var setUpCommands = regexp.MustCompile(`^(scripts/|CGO_ENABLED=0 go build|(install|apt|apt-get|systemctl|journalctl|usermod|adduser|sudoedit|tcpdump) )`)

func TestManualCommandsWork(t *testing.T) {
	n := lab.Test(t)
	shaperd := n.Robot.ShaperdConfig(pollConfig + "controllers: {telemetry: {max_tokens: 20, bytes_per_token: 1024}}")
	spare := n.AddHost("spare") // for the commands that start a daemon
	local := strings.NewReplacer(
		"wlan0", lab.Uplink, "robot:7399", "192.0.2.1:7399", "/run/shaperd/control.sock", shaperd.Socket,
		"/etc/shaperd/shaperd.yaml", shaperd.ConfigPath, " shaperd.yaml", " "+filepath.Join(n.Dir, "imported.yaml"),
		"USER_QOS_PROFILES.xml", "../internal/tools/importer/testdata/connext.xml", "robot.pcap", "../internal/tools/inspect/testdata/cyclone.pcap.gz",
		"wait=60s", "wait=1s", "curl ", "curl --noproxy '*' --fail ", "sudo ", "",
	)
	prelude := fmt.Sprintf("shaperd() { %s --socket %s \"$@\"; }\n", n.ShaperdPath(), shaperd.Socket)
	for _, block := range examples(t, "sh") {
		for line := range strings.Lines(strings.ReplaceAll(block, "\\\n", "")) {
			command, _, _ := strings.Cut(strings.TrimSpace(local.Replace(line)), " #")
			switch words := strings.Fields(command); {
			case setUpCommands.MatchString(command) || command == "shaperd top": // which has its own test, in tmux
			case strings.HasPrefix(command, "shaperd run "):
				d := spare.NewDaemon(words[2:]...)
				d.Start()
				d.Stop()
			case strings.HasPrefix(command, "shaperd doctor"):
				if r := shaperd.TryCLI("doctor", "--duration", "1s"); r.Code != 1 || !strings.Contains(r.Stdout, "No DDS node") {
					t.Errorf("with no node running, doctor gave %+v", r)
				}
			case strings.HasPrefix(command, "shaperd clean "):
				spare.Sh(prelude + command)
			case strings.Contains(line, "robot:7399"):
				n.Base.Sh(prelude + command)
			default:
				n.Robot.Sh(prelude + command)
			}
		}
	}

	for _, script := range examples(t, "python") {
		if out := n.Base.Run("python3", "-c", local.Replace(script)); !strings.Contains(out, "'remaining': 1") {
			t.Errorf("the Python recipe printed %q", out)
		}
	}
	for _, snippet := range examples(t, "go") {
		source, program := filepath.Join(n.Dir, "recipe.go"), filepath.Join(n.Dir, "recipe")
		must(t, os.WriteFile(source, fmt.Appendf(nil, `package main
import ("context"; "errors"; "fmt"; "github.com/shaperd/shaperd/poll")
func main() { ctx := context.Background(); %s; fmt.Println(status.Polled, err) }`, local.Replace(snippet)), 0o644))
		if out, err := exec.Command("go", "build", "-o", program, source).CombinedOutput(); err != nil {
			t.Fatalf("%v\n%s", err, out)
		}
		if out := n.Base.Run(program); out != "true <nil>\n" {
			t.Errorf("the Go recipe printed %q", out)
		}
	}
}
