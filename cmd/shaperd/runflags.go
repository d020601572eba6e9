package main

import (
	"encoding/json"
	"errors"
	"fmt"
	"regexp"
	"slices"
	"strings"

	"github.com/spf13/cobra"

	"github.com/shaperd/shaperd/internal/control/config"
)

// configFlags are the flags of run that say what to shape.
type configFlags struct {
	file       string
	interfaces []string
	noProbe    bool
}

// Each of these flags stands for the key of the same name under "interfaces".
var interfaceFlags = []struct{ name, usage string }{
	{"rate", "the link's `RATE`, such as 20mbit (default: follow the link)"},
	{"min-rate", "lowest `RATE` when following the link"},
	{"max-rate", "highest `RATE` when following the link"},
	{"mtu", "largest IP packet to send, in `BYTES` (default: the path's)"},
	{"hook", "`KIND` of tc hook: auto, tcx, clsact or mirred (default auto)"},
}

func (f *configFlags) register(cmd *cobra.Command) {
	flags := cmd.Flags()
	flags.StringVar(&f.file, "config", "", "read the settings from `FILE`")
	flags.StringArrayVar(&f.interfaces, "interface", nil, "shape the interface `NAME`; may be repeated (default: the one that carries DDS)")
	for _, flag := range interfaceFlags {
		flags.String(flag.name, "", flag.usage)
	}
	flags.BoolVar(&f.noProbe, "no-probe", false, "send no ICMP echo to measure the link")
	// These fail only for a flag that does not exist.
	_ = cmd.RegisterFlagCompletionFunc("interface", completeInterface)
	_ = cmd.RegisterFlagCompletionFunc("hook", cobra.FixedCompletions([]string{"auto", "tcx", "clsact", "mirred"}, cobra.ShellCompDirectiveNoFileComp))
}

// resolve returns the config, and a way to read it again if it is a file.
func (f *configFlags) resolve(cmd *cobra.Command) (c *config.Config, load func() (*config.Config, error), err error) {
	if f.file == "" {
		c, err = f.fromFlags(cmd)
		return c, nil, err
	}
	others := []string{"interface", "no-probe"}
	for _, flag := range interfaceFlags {
		others = append(others, flag.name)
	}
	if name := firstGiven(cmd, others...); name != "" {
		return nil, nil, fmt.Errorf("--%s cannot go with --config: set it in the file, under interfaces", name)
	}
	load = func() (*config.Config, error) { return config.Load(f.file) }
	c, err = load()
	return c, load, err
}

var errNothingNamed = errors.New("say what to shape: --interface NAME, or --config FILE")

var configKey = regexp.MustCompile(`^(name|rate|mtu|hook)\b|\b(min|max)_rate\b`)

// fromFlags hands the flags to the config's parser, so that both take the same
// spellings and refuse the same mistakes.
func (f *configFlags) fromFlags(cmd *cobra.Command) (*config.Config, error) {
	if len(f.interfaces) == 0 {
		return nil, errNothingNamed
	}
	var entries []map[string]string
	for i, name := range f.interfaces {
		if slices.Contains(f.interfaces[:i], name) {
			return nil, fmt.Errorf("--interface %s is given twice", name)
		}
		entry := map[string]string{"name": name, "probe": fmt.Sprint(!f.noProbe)}
		for _, flag := range interfaceFlags {
			if given := cmd.Flag(flag.name); given.Changed {
				entry[strings.ReplaceAll(flag.name, "-", "_")] = given.Value.String()
			}
		}
		entries = append(entries, entry)
	}
	text, err := json.Marshal(map[string][]map[string]string{"interfaces": entries})
	if err != nil {
		return nil, err
	}
	c, err := config.Parse("flags", text)
	if err != nil {
		first, _, _ := strings.Cut(err.Error(), "\n")
		return nil, errors.New(configKey.ReplaceAllStringFunc(strings.TrimPrefix(first, "flags:1: "),
			func(key string) string { return "--" + strings.NewReplacer("_", "-", "name", "interface").Replace(key) }))
	}
	if name := firstGiven(cmd, "min-rate", "max-rate"); name != "" && c.Interfaces[0].Rate != 0 {
		return nil, fmt.Errorf("--%s bounds a rate that follows the link, so it cannot go with a fixed --rate", name)
	}
	return c, nil
}

func firstGiven(cmd *cobra.Command, names ...string) string {
	for _, name := range names {
		if cmd.Flags().Changed(name) {
			return name
		}
	}
	return ""
}
