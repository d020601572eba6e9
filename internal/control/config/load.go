package config

import (
	"fmt"
	"io"
	"os"
)

// MaxSize is the size of the largest config file, in bytes.
const MaxSize = 1 << 20

// Load reads and validates a config file.
func Load(path string) (*Config, error) {
	f, err := os.Open(path)
	if err != nil {
		return nil, fmt.Errorf("read config: %w", err)
	}
	defer f.Close()
	data, err := io.ReadAll(io.LimitReader(f, MaxSize+1))
	if err != nil {
		return nil, fmt.Errorf("read config: %w", err)
	}
	return Parse(path, data)
}

// Parse validates the content of a config file. Its error has a line for each
// mistake, in the form "name:line: what is wrong".
func Parse(name string, data []byte) (*Config, error) {
	if len(data) > MaxSize {
		return nil, fmt.Errorf("%s: larger than %s, the limit for a config file", name, FormatSize(MaxSize))
	}
	d := &decoder{cfg: Default()}
	if text, bad := decodeText(data); bad != nil {
		d.mistakes = append(d.mistakes, *bad)
	} else if root, bad := parseYAML(text); bad != nil {
		d.mistakes = append(d.mistakes, *bad)
	} else if root != nil {
		d.root(root)
	}
	if len(d.mistakes) > 0 {
		return nil, report(name, d.mistakes)
	}
	return d.cfg, nil
}
