package bundles

import (
	"encoding/json"
	"errors"
	"fmt"
	"maps"
	"net/url"
	"path/filepath"
	"slices"
	"strings"

	"github.com/open-policy-agent/opa/v1/config"
	"github.com/open-policy-agent/opa/v1/keys"
	"github.com/open-policy-agent/opa/v1/plugins"
	"github.com/open-policy-agent/opa/v1/plugins/bundle"
	"github.com/open-policy-agent/opa/v1/plugins/logs"
	"github.com/open-policy-agent/opa/v1/plugins/status"
	"github.com/open-policy-agent/opa/v1/util"

	"aggfw/internal/text/textfile"
)

// The limits and defaults, which docs/bundles.md states. OPA's own are a file of
// 1 GiB, every decision, and a buffer with no bound.
const (
	maxConfigBytes            = 1 << 20
	defaultFileBytes          = 8 << 20
	defaultDecisionsPerSecond = 100
	defaultBufferBytes        = 8 << 20
)

// settings are an OPA config file, checked and with aggfw's defaults.
type settings struct {
	bundles *bundle.Config
	// schedules has every bundle but those that long-poll.
	schedules map[string]schedule
	sources   []string
	// folder keeps the last good bundles. It is "" when none is kept.
	folder string

	status             *status.Config // nil for no reports
	logs               *logs.Config   // nil for no decision logs
	decisionsPerSecond float64
}

func parseSettings(m *plugins.Manager) (*settings, error) {
	cfg := m.GetConfig()
	// OPA only warns of an unknown key, but a misspelt "signing" turns a check off.
	if len(cfg.Warnings) > 0 {
		return nil, errors.New(strings.Join(cfg.Warnings, "\n"))
	}
	// OPA gives a section that names no service any one of them.
	services := m.Services()
	if len(services) > 1 {
		services = append([]string{unnamedService}, services...)
	}
	s := &settings{schedules: map[string]schedule{}}
	return s, errors.Join(s.parseBundles(m, cfg, services), s.parseStatus(cfg, services), s.parseLogs(cfg, services))
}

// unnamedService is put first in a list of several services. A section that names none
// then gets it from OPA, which checkService detects.
const unnamedService = "\x00"

func checkService(section, service string) error {
	if service == unnamedService {
		return fmt.Errorf(`%s: there are several services, so name one with "service"`, section)
	}
	return nil
}

// readKeys returns the keys that verify bundles. A public key may be given as a
// path, which takes the place of the --set-file flag of "opa run".
func readKeys(m *plugins.Manager) (map[string]*keys.Config, error) {
	all := m.PublicKeys()
	isPEM := func(key *keys.Config) bool { return strings.Contains(key.Key, "-----BEGIN") }
	for name, key := range all {
		if key.Key == "" || strings.HasPrefix(key.Algorithm, "HS") || isPEM(key) {
			continue
		}
		text, _ := textfile.Read(key.Key, maxConfigBytes) // the error would show what may be a secret
		if key.Key = string(text); !isPEM(key) {
			return nil, fmt.Errorf("keys.%s.key is neither a PEM key nor the path of a readable file with one", name)
		}
	}
	return all, nil
}

func (s *settings) parseBundles(m *plugins.Manager, cfg *config.Config, services []string) error {
	verifiers, err := readKeys(m)
	if err != nil {
		return err
	}
	s.bundles, err = bundle.NewConfigBuilder().WithBytes(cfg.Bundles).WithServices(services).WithKeyConfigs(verifiers).Parse()
	if err != nil {
		return err
	}
	if s.bundles == nil || len(s.bundles.Bundles) == 0 {
		return errors.New(`no bundle: add one under "bundles", with a service or a file:// resource`)
	}
	// OPA fills in its defaults, so parse again to see which keys the file really sets.
	var given map[string]struct {
		Persist *bool `json:"persist"`
		Limit   int64 `json:"size_limit_bytes"`
	}
	if err := util.Unmarshal(cfg.Bundles, &given); err != nil {
		return err
	}
	for _, name := range slices.Sorted(maps.Keys(given)) {
		source, own := s.bundles.Bundles[name], given[name]
		place, err := checkSource(m, name, source)
		if err != nil {
			return err
		}
		s.sources = append(s.sources, fmt.Sprintf("bundle %s (%s)", name, place))
		if own.Limit <= 0 {
			source.SizeLimitBytes = defaultFileBytes
		}
		if source.Persist = !isFile(source) && (own.Persist == nil || *own.Persist); source.Persist {
			if s.folder, err = cfg.GetPersistenceDirectory(); err != nil {
				return err
			}
		}
		manual := *source.Trigger == plugins.TriggerManual
		if source.Polling.LongPollingTimeoutSeconds != nil && !manual && !isFile(source) {
			continue // long polling needs no schedule, and stays with the plugin's own loop
		}
		if s.schedules[name], err = newSchedule(source.Polling, manual); err != nil {
			return fmt.Errorf("bundles.%s.polling: %w", name, err)
		}
		source.Trigger = new(plugins.TriggerManual)
	}
	return nil
}

func isFile(source *bundle.Source) bool { return strings.HasPrefix(source.Resource, "file:") }

// checkSource checks one bundle's settings, and returns where it comes from.
func checkSource(m *plugins.Manager, name string, source *bundle.Source) (string, error) {
	section := "bundles." + name
	if source == nil {
		return "", fmt.Errorf("%s is empty: give it a service or a file:// resource", section)
	}
	if !filepath.IsLocal(name) {
		return "", fmt.Errorf("%s: the name must be usable as a folder's", section)
	}
	for id, key := range m.PublicKeys() {
		if key.Key != "" && !source.Signing.SignatureRequired() {
			return "", fmt.Errorf(`%s: there is a key, yet an unsigned bundle would be accepted; add "signing: {keyid: %s}"`, section, id)
		}
	}
	if isFile(source) {
		u, err := url.Parse(source.Resource)
		if err != nil || u.Host != "" && u.Host != "localhost" || u.Path == "" {
			return "", fmt.Errorf("%s.resource: a file needs three slashes and its whole path, as in file:///etc/aggfw/bundle.tar.gz", section)
		}
		return u.Path, nil
	}
	if err := checkService(section, source.Service); err != nil {
		return "", err
	}
	u, err := url.Parse(m.Client(source.Service).Config().URL)
	if err != nil || u.Host == "" || u.Scheme != "http" && u.Scheme != "https" {
		return "", fmt.Errorf("services.%s.url must start with https:// or http://", source.Service)
	}
	resource, _, _ := strings.Cut(source.Resource, "?")
	return (&url.URL{Scheme: u.Scheme, Host: u.Host, Path: u.Path}).JoinPath(resource).String(), nil
}

func (s *settings) onlyFiles() bool {
	for _, source := range s.bundles.Bundles {
		if !isFile(source) {
			return false
		}
	}
	return true
}

const noDestination = `%s: there is nowhere to send it: add a service, or "console: true"`

func (s *settings) parseStatus(cfg *config.Config, services []string) (err error) {
	switch s.status, err = status.ParseConfig(cfg.Status, services, nil); {
	case err != nil || cfg.Status == nil:
		return err
	case s.status == nil:
		return fmt.Errorf(noDestination, "status")
	case s.status.Prometheus:
		return errors.New("status.prometheus is not supported; use metrics.listen in aggfw's own config")
	}
	return checkService("status", s.status.Service)
}

func (s *settings) parseLogs(cfg *config.Config, services []string) error {
	if cfg.DecisionLogs == nil {
		return nil
	}
	var given logs.Config
	if err := util.Unmarshal(cfg.DecisionLogs, &given); err != nil {
		return fmt.Errorf("decision_logs: %w", err)
	}
	// The sample is taken before an event is built. That also leaves the plugin
	// free to bound its buffer, which it will not do together with a rate.
	r := &given.Reporting
	s.decisionsPerSecond = defaultDecisionsPerSecond
	if r.MaxDecisionsPerSecond != nil {
		s.decisionsPerSecond, r.MaxDecisionsPerSecond = *r.MaxDecisionsPerSecond, nil
	}
	if s.decisionsPerSecond < 0.001 {
		return errors.New("decision_logs.reporting.max_decisions_per_second must be at least 0.001")
	}
	if r.BufferType != "event" && r.BufferSizeLimitBytes == nil {
		r.BufferSizeLimitBytes = new(int64(defaultBufferBytes))
	}
	if r.Trigger != nil && *r.Trigger == plugins.TriggerManual {
		return errors.New("decision_logs.reporting.trigger: with manual nothing would be sent; use periodic or immediate")
	}
	text, err := json.Marshal(given)
	if err != nil {
		return err
	}
	switch s.logs, err = logs.NewConfigBuilder().WithBytes(text).WithServices(services).Parse(); {
	case err != nil:
		return err
	case s.logs == nil:
		return fmt.Errorf(noDestination, "decision_logs")
	}
	return checkService("decision_logs", s.logs.Service)
}
