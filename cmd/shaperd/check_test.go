package main

import (
	"os"
	"path/filepath"
	"strings"
	"testing"
)

func saved(t *testing.T, text string) string {
	t.Helper()
	path := filepath.Join(t.TempDir(), "file")
	if err := os.WriteFile(path, []byte(text), 0o600); err != nil {
		t.Fatal(err)
	}
	return path
}

func TestCheck(t *testing.T) {
	sh := newShell(t)
	sh.ok("check ../../internal/control/config/testdata/full.yaml", "rate   8.192 Mbit/s")
	sh.ok("check "+saved(t, ""), "warning: no interface")
	sh.fails(sh.command("check "+saved(t, "\ntopic:\n")), `:2: unknown key "topic"`)

	several := sh.command("check " + saved(t, "topic:\nrelay:\n"))
	out, _ := several.CombinedOutput()
	if several.ProcessState.ExitCode() != 1 || strings.Count(string(out), "?\n") != 2 {
		t.Errorf("want exit 1 and a line for each mistake, got %v:\n%s", several.ProcessState, out)
	}
}

func TestImportThenCheck(t *testing.T) {
	sh := newShell(t)
	imported := sh.ok("import ../../internal/tools/importer/testdata/connext.xml", "keep_latest: 1")
	sh.ok("check "+saved(t, imported), "rate   209.7 Mbit/s")
	sh.ok("import ../../internal/tools/importer/testdata/fastdds.xml", "# Not carried over:")
	sh.fails(sh.command("import "+saved(t, "<dds/>")), "no flow controller found")
}
