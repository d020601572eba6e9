package main

import (
	"fmt"

	"github.com/spf13/cobra"

	"github.com/shaperd/shaperd/internal/control/config"
)

func newCheckCommand() *cobra.Command {
	return &cobra.Command{
		Use:   "check FILE",
		Short: "Validate a config file and show what it will do",
		Long: `Check validates a config file, prints the topic rules and each controller's real
rate and burst, and warns of settings that will surprise. It exits with 1 on an
error; a warning is not an error. It needs no privileges and no running daemon.`,
		Example: "  shaperd check /etc/shaperd/shaperd.yaml",
		Args:    exactly(1),
		RunE: func(cmd *cobra.Command, args []string) error {
			cfg, err := config.Load(args[0])
			if err != nil {
				return listed(cmd, err, args[0]+" is not valid")
			}
			report := cfg.Describe()
			for _, w := range cfg.Warnings() {
				report += "warning: " + w + "\n"
			}
			_, err = fmt.Fprintf(cmd.OutOrStdout(), "%s%s is valid\n", report, args[0])
			return err
		},
	}
}
