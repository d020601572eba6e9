// Package peers compiles the test program in src against a real DDS stack.
// Run either binary with no arguments for its usage.
package peers

import (
	"crypto/sha256"
	"embed"
	"fmt"
	"io/fs"
	"os"
	"os/exec"
	"path/filepath"
	"slices"
	"strings"
)

//go:embed src
var sources embed.FS

const common = "cc -O2 -Wall -c main.c options.c payload.c ros.c && "

// A recipe's script has the installation's compiler flags as its arguments.
type recipe struct {
	script, packages string
	variable, header string // that name another installation, and a file that it must have
}

var recipes = map[string]recipe{
	"cyclone": {
		// ROS 2 sends no XTypes information either, hence -t.
		common + `idlc -t sample.idl && cc -O2 -Wall "$@" -o peer cyclone.c sample.c *.o -lddsc -ldl -pthread`,
		"gcc cyclonedds-dev cyclonedds-tools", "SHAPERD_CYCLONE_PREFIX", "dds/dds.h",
	},
	"fastdds": {
		common + `c++ -std=c++17 -Wall "$@" -c fastdds.cpp &&
			if c++ "$@" -E -dM fastdds_version.hpp | grep -q FASTDDS_3; then library=fastdds; else library=fastrtps; fi &&
			c++ "$@" -o peer *.o -l$library -lfastcdr -pthread`,
		"g++ libfastrtps-dev", "SHAPERD_FASTDDS_PREFIX", "fastdds/dds/domain/DomainParticipant.hpp",
	},
}

// An installation is the folders of a stack that is not the system's. The zero value is the system's.
type installation struct{ includes, libraries, programs []string }

// installation reads the recipe's variable: folders that hold include and lib, joined
// by colons. ROS 2 puts each package's headers one level down, and some libraries too.
func (r recipe) installation() (in installation, err error) {
	value := os.Getenv(r.variable)
	for _, prefix := range filepath.SplitList(value) {
		if !filepath.IsAbs(prefix) {
			return in, fmt.Errorf("%s: %q is not an absolute path", r.variable, prefix)
		}
		for _, sub := range []string{"", "CycloneDDS", "fastrtps", "fastdds", "fastcdr", "foonathan_memory"} {
			// Fast DDS's own folders of these names are not roots, and would hide system headers.
			if dir := filepath.Join(prefix, "include", sub); sub == "" || exists(dir, "dds/dds.h") || exists(dir, sub) || exists(dir, "foonathan") {
				in.includes = append(in.includes, dir)
			}
		}
		multiarch, _ := filepath.Glob(filepath.Join(prefix, "lib", "*-linux-*"))
		in.libraries = append(append(in.libraries, multiarch...), filepath.Join(prefix, "lib"), filepath.Join(prefix, "lib64"))
		in.programs = append(in.programs, filepath.Join(prefix, "bin"))
	}
	if value != "" && !slices.ContainsFunc(in.includes, func(dir string) bool { return exists(dir, r.header) }) {
		return in, fmt.Errorf("%s: found no include/%s in %s", r.variable, r.header, value)
	}
	return in, nil
}

func exists(dir, name string) bool {
	_, err := os.Stat(filepath.Join(dir, name))
	return err == nil
}

// flags are the compiler's. Peers run with no environment, so the folders go into
// the program, in the form that holds for the stack's own libraries and plugins too.
func (in installation) flags() (flags []string) {
	for _, dir := range in.includes {
		flags = append(flags, "-I"+dir)
	}
	for _, dir := range in.libraries {
		flags = append(flags, "-L"+dir, "-Xlinker", "--disable-new-dtags", "-Xlinker", "-rpath="+dir)
	}
	return flags
}

// version changes when a library of the installation is replaced.
func (in installation) version() (text string) {
	for _, dir := range in.libraries {
		for _, name := range []string{"libddsc.so", "libfastrtps.so", "libfastdds.so"} {
			if info, err := os.Stat(filepath.Join(dir, name)); err == nil {
				text += fmt.Sprintln(dir, name, info.Size(), info.ModTime().UnixNano())
			}
		}
	}
	return text
}

func (in installation) environment() []string {
	before := func(name string, dirs []string) string {
		return name + "=" + strings.Join(slices.Concat(dirs, filepath.SplitList(os.Getenv(name))), ":")
	}
	return append(os.Environ(), before("PATH", in.programs), before("LD_LIBRARY_PATH", in.libraries))
}

// Build returns the path of the program for stack, "cyclone" or "fastdds". It
// compiles only if cache holds none made from the same sources. SHAPERD_CYCLONE_PREFIX
// and SHAPERD_FASTDDS_PREFIX name installations to use in place of the system's.
func Build(stack, cache string) (string, error) {
	recipe, ok := recipes[stack]
	if !ok {
		return "", fmt.Errorf("unknown stack %q: want cyclone or fastdds", stack)
	}
	in, err := recipe.installation()
	if err != nil {
		return "", err
	}
	digest, err := hashSources(recipe.script + in.version())
	if err != nil {
		return "", err
	}
	binary := filepath.Join(cache, fmt.Sprintf("%s-%.8x", stack, digest))
	if _, err := os.Stat(binary); err == nil {
		return binary, nil
	}

	work, err := os.MkdirTemp(cache, "build")
	if err != nil {
		return "", err
	}
	defer os.RemoveAll(work)
	if err := os.CopyFS(work, sources); err != nil {
		return "", err
	}
	compile := exec.Command("sh", append([]string{"-c", recipe.script, "sh"}, in.flags()...)...)
	compile.Env = in.environment()
	compile.Dir = filepath.Join(work, "src")
	if out, err := compile.CombinedOutput(); err != nil {
		return "", fmt.Errorf("compile the %s peer, which needs %s: %w\n%s", stack, recipe.packages, err, out)
	}
	return binary, os.Rename(filepath.Join(compile.Dir, "peer"), binary)
}

func hashSources(script string) ([]byte, error) {
	names, err := fs.Glob(sources, "src/*")
	if err != nil {
		return nil, err
	}
	hash := sha256.New()
	hash.Write([]byte(script))
	for _, name := range names {
		text, err := sources.ReadFile(name)
		if err != nil {
			return nil, err
		}
		hash.Write(text)
	}
	return hash.Sum(nil), nil
}
