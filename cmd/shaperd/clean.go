package main

import (
	"cmp"
	"errors"
	"net"
	"path/filepath"
	"slices"

	"github.com/spf13/cobra"

	"github.com/shaperd/shaperd/internal/control/state"
	"github.com/shaperd/shaperd/internal/ports/neighbour"
	"github.com/shaperd/shaperd/internal/ports/uplink"
)

func newCleanCommand() *cobra.Command {
	var names []string
	var all bool
	cmd := &cobra.Command{
		Use:   "clean (--interface NAME | --all)",
		Short: "Remove what a crashed daemon left attached",
		Long: `Remove what a crashed daemon left attached or set, and its record of half-sent
samples: a new start would clean up by itself, and finish those samples. Also
forget a stopped daemon's polls and controller changes, so that it next starts
from its config alone. An interface that is being shaped is left alone, with an
error.`,
		Args: exactly(0),
		RunE: func(cmd *cobra.Command, _ []string) error {
			if all == (len(names) > 0) {
				return errors.New("give either --interface NAME or --all")
			}
			if all {
				present, err := net.Interfaces()
				if err != nil {
					return err
				}
				for _, i := range present {
					names = append(names, i.Name)
				}
			}
			var failures []error
			for _, name := range names {
				err := uplink.Clean(name, stateDir(cmd))
				if err == nil {
					err = neighbour.Clean(name, stateDir(cmd))
				}
				if err != nil && !slices.ContainsFunc(failures, func(e error) bool { return e.Error() == err.Error() }) {
					failures = append(failures, err)
				}
			}
			if err := forgetState(cmd, all); len(failures) == 0 {
				return err
			}
			return errors.Join(failures...)
		},
	}
	cmd.Flags().StringArrayVar(&names, "interface", nil, "clean the interface `NAME`; may be repeated")
	cmd.Flags().BoolVar(&all, "all", false, "clean every interface")
	addStateDirFlag(cmd)
	_ = cmd.RegisterFlagCompletionFunc("interface", completeInterface) // fails only for a flag that does not exist
	return cmd
}

// forgetState forgets what was set at run time: by this socket's daemon, or by all.
func forgetState(cmd *cobra.Command, all bool) error {
	paths := []string{state.Path(stateDir(cmd), socketPath(cmd))}
	if all {
		paths = append(paths, state.Paths(stateDir(cmd))...)
	}
	for _, path := range paths {
		if err := state.Forget(path); err != nil {
			return err
		}
	}
	return nil
}

func addStateDirFlag(cmd *cobra.Command) {
	cmd.Flags().String("state-dir", "", "`DIR` for what must outlive a crash (default: the control socket's)")
}

func stateDir(cmd *cobra.Command) string {
	return cmp.Or(cmd.Flag("state-dir").Value.String(), filepath.Dir(socketPath(cmd)))
}
