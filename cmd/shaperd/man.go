package main

import (
	"cmp"
	"fmt"
	"strings"

	"github.com/spf13/cobra"
	"github.com/spf13/pflag"

	"github.com/shaperd/shaperd/internal/control/socketapi"
)

const manEnding = `.SH ENVIRONMENT
.TP
.B SHAPERD_SOCKET
The control socket, unless \fB\-\-socket\fR is given.
.TP
.B NO_COLOR
If set, \fBtop\fR uses no colour.
.SH FILES
.TP
.I /etc/shaperd/shaperd.yaml
The config of the packaged service.
.TP
.I ` + socketapi.DefaultSocket + `
The control socket: HTTP and JSON under /v1/.
.SH EXIT STATUS
0 on success. 1 on any error, with one line on standard error.
.SH SEE ALSO
.BR tc (8),
.BR systemctl (1)
`

// newManCommand prints one page for all commands, where cobra/doc would write
// one for each.
func newManCommand() *cobra.Command {
	return &cobra.Command{
		Use:    "man",
		Short:  "Print the manual page, in roff",
		Hidden: true,
		Args:   exactly(0),
		RunE: func(cmd *cobra.Command, _ []string) error {
			root := cmd.Root()
			_, err := fmt.Fprintf(cmd.OutOrStdout(), `.TH SHAPERD 1 "" "shaperd %s" "User Commands"
.nh
.ad l
.SH NAME
shaperd \- %s
.SH SYNOPSIS
.B shaperd
.I command
.RI [ options ]
.SH DESCRIPTION
%s.SH COMMANDS
%s%s`, root.Version, root.Short, manBody(root), manCommands(root), manEnding)
			return err
		},
	}
}

func manCommands(parent *cobra.Command) (page string) {
	for _, cmd := range parent.Commands() {
		if !cmd.IsAvailableCommand() {
			continue
		}
		page += ".SS " + roff(strings.TrimSuffix(cmd.UseLine(), " [flags]")) + manBody(cmd)
		if cmd.Name() != "completion" { // whose children are pages of shell set-up
			page += manCommands(cmd)
		}
	}
	return page
}

func manBody(cmd *cobra.Command) string {
	page := roff(cmp.Or(cmd.Long, cmd.Short+"."))
	cmd.LocalFlags().VisitAll(func(f *pflag.Flag) {
		if f.Hidden || f.Name == "help" {
			return
		}
		value, usage := pflag.UnquoteUsage(f)
		page += ".TP\n.B " + roff("--"+f.Name+" "+value) + roff(usage)
	})
	if cmd.Example != "" {
		page += ".PP\n.EX\n" + roff(cmd.Example) + ".EE\n"
	}
	return page
}

// roff returns text as whole lines in which nothing is a request.
func roff(text string) (lines string) {
	escape := strings.NewReplacer(`\`, `\e`, "-", `\-`, "'", `\(aq`, `"`, `\(dq`)
	for line := range strings.SplitSeq(strings.TrimRight(text, " \n"), "\n") {
		switch {
		case line == "":
			lines += ".PP\n"
		case line[0] == '.':
			lines += `\&` + escape.Replace(line) + "\n"
		default:
			lines += escape.Replace(line) + "\n"
		}
	}
	return lines
}
