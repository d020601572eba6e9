package main

import (
	"cmp"
	"errors"
	"net"
	"path/filepath"
	"slices"

	"github.com/spf13/cobra"

	"github.com/shaperd/shaperd/internal/ports/neighbour"
	"github.com/shaperd/shaperd/internal/ports/uplink"
)

func newCleanCommand() *cobra.Command {
	var names []string
	var all bool
	cmd := &cobra.Command{
		Use:   "clean (--interface NAME | --all)",
		Short: "Remove what a crashed daemon left attached",
		Long: `Remove what a crashed daemon left attached, and its record of half-sent
samples. Use it if the daemon will not be started again: a new start cleans up
by itself, and finishes those samples. An interface that is being shaped is
left alone, with an error.`,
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
			return errors.Join(failures...)
		},
	}
	cmd.Flags().StringArrayVar(&names, "interface", nil, "clean the interface `NAME`; may be repeated")
	cmd.Flags().BoolVar(&all, "all", false, "clean every interface")
	addStateDirFlag(cmd)
	_ = cmd.RegisterFlagCompletionFunc("interface", completeInterface) // fails only for a flag that does not exist
	return cmd
}

func addStateDirFlag(cmd *cobra.Command) {
	cmd.Flags().String("state-dir", "", "`DIR` for what must outlive a crash (default: the control socket's)")
}

func stateDir(cmd *cobra.Command) string {
	return cmp.Or(cmd.Flag("state-dir").Value.String(), filepath.Dir(socketPath(cmd)))
}
