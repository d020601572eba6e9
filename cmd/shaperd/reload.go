package main

import (
	"github.com/spf13/cobra"

	"github.com/shaperd/shaperd/internal/support/safetext"
)

func newReloadCommand() *cobra.Command {
	return &cobra.Command{
		Use:   "reload",
		Short: "Read the config file again",
		Long: `Read the config file again, as on SIGHUP. Nothing that is queued is lost. Polls
stay, and controllers return to the file's parameters. A bad file is refused,
and the running config stays. An interface that is absent gets a warning.`,
		Args: exactly(0),
		RunE: reload,
	}
}

func reload(cmd *cobra.Command, _ []string) error {
	if err := client(cmd).Reload(cmd.Context()); err != nil {
		return err
	}
	s, err := client(cmd).Status(cmd.Context())
	switch {
	case err != nil:
		cmd.PrintErrln("shaperd: warning: reloaded, but cannot tell what is shaped:", safetext.Escape(err.Error()))
	case len(s.Links) == 0:
		cmd.PrintErrln("shaperd: warning: nothing is shaped: the config names no interface and no relay")
	}
	for _, link := range s.Links {
		if link.Hook == "" {
			cmd.PrintErrf("shaperd: warning: interface %s is absent; it will be shaped once it appears\n", safetext.Escape(link.Name))
		}
	}
	return nil
}
