package gateway

import (
	"fmt"
	"strings"

	"aggfw/internal/daemon/admin"
	"aggfw/internal/daemon/config"
	"aggfw/internal/daemon/doctor"
)

// examine gathers the findings about the host, the sockets and the config files.
func (g *Gateway) examine() []admin.Finding {
	var host []admin.Finding
	if g.opts.ExamineHost {
		stats := g.queue.Stats()
		host = doctor.Examine(doctor.Gateway{
			Settings: g.settings, Running: true,
			InForce: doctor.InForce{Steering: stats.Steering, FirstQueue: stats.Workers[0].Queue, Protected: stats.Protected},
		})
	}
	return doctor.Merge(host, g.control.findings(), g.monitor.findings(), g.configFindings(), g.kept.findings())
}

// configFindings says which config files are no longer what the gateway started with.
func (g *Gateway) configFindings() (findings []admin.Finding) {
	for _, file := range g.configFiles {
		keys, err := file.Changed()
		if err == nil && len(keys) > 0 && file == g.opts.ConfigFile {
			_, err = config.Load(file.Path)
		}
		f := admin.Finding{Check: admin.CheckConfig, Level: admin.Problem}
		switch {
		case err != nil:
			f.Message = "a config file has changed, and a restart would now fail: " + err.Error()
			f.Cure = "correct it before aggfw next starts; the settings that it started with stay in force until then"
		case len(keys) > 0:
			f.Message = fmt.Sprintf("the config file %s has changed (%s), and needs a restart to take effect", file.Path, strings.Join(keys, ", "))
			f.Cure = `restart aggfw, as with "systemctl restart aggfw"; a reload reads only the policy`
		default:
			continue
		}
		findings = append(findings, f)
	}
	return findings
}
