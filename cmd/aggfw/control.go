package main

import (
	"encoding/json"
	"io"

	"github.com/spf13/cobra"

	"aggfw/internal/daemon/admin"
	"aggfw/internal/daemon/config"
)

const socketUsage = "the gateway's control socket, a `PATH` (default " + config.DefaultSocket + ")"

// controlFlags are the flags of the commands that use a gateway's control socket.
type controlFlags struct {
	socket string
	json   bool
	filter admin.Filter
}

func (c *controlFlags) addFlags(cmd *cobra.Command) {
	cmd.Flags().StringVar(&c.socket, "socket", "", socketUsage)
	cmd.Flags().BoolVar(&c.json, "json", false, "print JSON, one object a line")
}

func (c *controlFlags) client() *admin.Client {
	if c.socket == "" {
		c.socket = admin.FindDefault(config.DefaultSocket)
	}
	return admin.NewClient(c.socket)
}

func (c *controlFlags) print(cmd *cobra.Command, report interface{ Text() string }) error {
	if c.json {
		return json.NewEncoder(admin.SafeJSON(cmd.OutOrStdout())).Encode(report)
	}
	_, err := io.WriteString(cmd.OutOrStdout(), report.Text())
	return err
}
