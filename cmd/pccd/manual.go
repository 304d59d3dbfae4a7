package main

import (
	"cmp"
	"fmt"
	"slices"
	"strings"

	"github.com/spf13/cobra"
	"github.com/spf13/pflag"
)

// manualCommand makes the man page from the help texts, so that they agree.
func manualCommand() *cobra.Command {
	return &cobra.Command{
		Use: "manual", Short: "Print the man page", Hidden: true, Args: cobra.NoArgs,
		RunE: action(func(command *cobra.Command, _ []string) error {
			var page strings.Builder
			fmt.Fprintf(&page, manualHead, roff(version()), roff(command.Root().Long))
			describe(&page, command.Root())
			_, err := fmt.Fprint(command.OutOrStdout(), page.String(), manualTail)
			return err
		}),
	}
}

func describe(page *strings.Builder, parent *cobra.Command) {
	for _, command := range parent.Commands() {
		if !command.IsAvailableCommand() {
			continue
		}
		if command.HasSubCommands() && command.Name() != "completion" {
			describe(page, command)
			continue
		}
		fmt.Fprintf(page, ".SS %s\n%s\n", roff(strings.TrimSuffix(command.UseLine(), " [flags]")), roff(cmp.Or(command.Long, command.Short+".")))
		command.Flags().VisitAll(func(flag *pflag.Flag) {
			value, usage := pflag.UnquoteUsage(flag)
			name := "--" + flag.Name
			if flag.Shorthand != "" {
				name = "-" + flag.Shorthand + ", " + name
			}
			if !slices.Contains([]string{"", "false", "0", "0s"}, flag.DefValue) {
				usage += " (default " + flag.DefValue + ")"
			}
			fmt.Fprintf(page, ".TP\n\\fB%s\\fR \\fI%s\\fR\n%s\n", roff(name), roff(value), roff(usage))
		})
		if command.Example != "" {
			fmt.Fprintf(page, ".PP\n.EX\n%s\n.EE\n", roff(command.Example))
		}
	}
}

var roff = strings.NewReplacer(`\`, `\e`, "-", `\-`, "'", `\(aq`, "\n\n", "\n.PP\n", "\n.", "\n\\&.").Replace

const manualHead = `.TH PCCD 8 "" "pccd %s"
.nh
.ad l
.SH NAME
pccd \- Segment Routing Policy headend for Linux
.SH SYNOPSIS
.B pccd
.I command
.RI [ flags ]
.SH DESCRIPTION
%s
.SH COMMANDS
`

const manualTail = `.SH EXIT STATUS
0 on success, 1 on failure, 2 if the command line was not understood.
.SH ENVIRONMENT
.TP
.B PCCD_SOCKET
The control socket, when \-\-socket is not given.
.TP
.B NO_COLOR
Turns colour off on a terminal.
.SH FILES
.TP
.I /etc/pccd/pccd.yaml
The configuration.
.TP
.I /run/pccd/pccd.sock
The control socket, open to root and the group pccd.
.TP
.I /var/lib/pccd
The store.
.TP
.I /usr/share/doc/pccd
The manual, an annotated reference configuration, and alert rules.
.SH SEE ALSO
.BR ip\-nexthop (8),
.BR ip\-route (8),
.BR systemctl (1)
`
