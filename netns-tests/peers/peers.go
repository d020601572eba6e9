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
)

//go:embed src
var sources embed.FS

const common = "cc -O2 -Wall -c main.c options.c payload.c ros.c && "

var recipes = map[string]struct{ script, packages string }{
	"cyclone": {
		// ROS 2 sends no XTypes information either, hence -t.
		common + "idlc -t sample.idl && cc -O2 -Wall -o peer cyclone.c sample.c *.o -lddsc -ldl -pthread",
		"gcc cyclonedds-dev cyclonedds-tools",
	},
	"fastdds": {
		common + "c++ -std=c++17 -Wall -o peer fastdds.cpp *.o -lfastrtps -lfastcdr -pthread",
		"g++ libfastrtps-dev",
	},
}

// Build returns the path of the program for stack, "cyclone" or "fastdds". It
// compiles only if cache holds none made from the same sources.
func Build(stack, cache string) (string, error) {
	recipe, ok := recipes[stack]
	if !ok {
		return "", fmt.Errorf("unknown stack %q: want cyclone or fastdds", stack)
	}
	digest, err := hashSources(recipe.script)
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
	compile := exec.Command("sh", "-c", recipe.script)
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
