// Package bundles takes policy from OPA bundles, through OPA's own plugins and
// its own config format, and sends status reports and decision logs back.
//
//	poller ─▶ bundle plugin ─▶ checkedStore ─▶ disk
//	          download, verify  aggfw's checks
//
// The checks run in the commit of the plugin's transaction. A bundle that they
// refuse is therefore one that failed to activate: the plugin keeps the old one
// in memory and on disk, and reports the cause. docs/bundles.md is the manual.
package bundles

import (
	"context"
	"errors"
	"fmt"
	"log/slog"
	"maps"
	"slices"
	"strings"
	"sync"
	"time"

	"github.com/google/uuid"
	"github.com/open-policy-agent/opa/v1/plugins"
	"github.com/open-policy-agent/opa/v1/plugins/bundle"
	"github.com/open-policy-agent/opa/v1/plugins/logs"
	"github.com/open-policy-agent/opa/v1/plugins/status"

	"aggfw/policy"
)

// stopTimeout is how long Stop waits for the last reports to be sent.
const stopTimeout = 3 * time.Second

// Options are the settings that do not come from OPA's config file.
type Options struct {
	Logger *slog.Logger
	// DryRun marks the logged decisions as not carried out.
	DryRun bool
}

// A Service keeps the policy of a set of bundles current.
type Service struct {
	log       *slog.Logger
	settings  *settings
	manager   *plugins.Manager
	store     *checkedStore
	pollers   map[string]*poller // by bundle
	decisions *decisionLog       // nil unless configured

	cancel  context.CancelFunc
	running sync.WaitGroup
	changed chan struct{}

	mu       sync.Mutex
	policy   *policy.Policy
	problems map[string]string // by bundle
	// overdue has the fetches that a Refresh gave up waiting for, by bundle.
	overdue map[string]<-chan struct{}
}

// Check reports what is wrong with an OPA config file. It fetches nothing.
func Check(file string) error {
	s, err := newService(file, Options{Logger: slog.New(slog.DiscardHandler)})
	if err == nil {
		s.manager.Stop(context.Background())
	}
	return err
}

// Start returns once there is a policy: from the bundles kept on disk if there
// are any, or else from their sources. It waits for a server until ctx ends, but
// a bad bundle file is an error. Stop must follow a success.
func Start(ctx context.Context, file string, opts Options) (*Service, error) {
	s, err := newService(file, opts)
	if err != nil {
		return nil, err
	}
	runCtx, cancel := context.WithCancel(context.WithoutCancel(ctx))
	s.cancel = cancel
	if err = s.start(runCtx, opts); err == nil {
		err = s.awaitPolicy(ctx)
	}
	if err != nil {
		s.Stop()
		return nil, err
	}
	// Changed must not fire for the first policy, but must for a problem that came with it.
	select {
	case <-s.changed:
	default:
	}
	if _, problem := s.State(); problem != nil {
		s.signalChanged()
	}
	return s, nil
}

func newService(file string, opts Options) (*Service, error) {
	text, err := readConfig(file)
	if err != nil {
		return nil, err
	}
	s := &Service{
		log: opts.Logger, store: newCheckedStore(), pollers: map[string]*poller{}, changed: make(chan struct{}, 1),
		problems: map[string]string{}, overdue: map[string]<-chan struct{}{},
	}
	s.manager, err = plugins.New(text, uuid.NewString(), s.store,
		plugins.Logger(pluginLogger(opts.Logger)), plugins.ConsoleLogger(consoleLogger(opts.Logger)),
		plugins.WithEnableVersionCheck(false))
	if err != nil {
		return nil, inFile(file, err)
	}
	if s.settings, err = parseSettings(s.manager); err != nil {
		s.manager.Stop(context.Background())
		return nil, inFile(file, err)
	}
	s.store.expected = slices.Sorted(maps.Keys(s.settings.bundles.Bundles))
	return s, nil
}

func (s *Service) start(ctx context.Context, opts Options) error {
	s.settings.makeFolder(s.log)
	if err := s.manager.Init(ctx); err != nil {
		return err
	}
	// Plugins start in this order. With status last, a server that hangs cannot
	// hold up the bundles on disk.
	fetcher := bundle.New(s.settings.bundles, s.manager)
	fetcher.Register("aggfw", s.recordFetch)
	s.manager.Register(bundle.Name, fetcher)
	if cfg := s.settings.logs; cfg != nil {
		uploader := logs.New(cfg, s.manager)
		s.manager.Register(logs.Name, uploader)
		s.decisions = newDecisionLog(uploader, s.store, s.settings.decisionsPerSecond, opts)
	}
	if cfg := s.settings.status; cfg != nil {
		reporter := status.New(cfg, s.manager)
		s.manager.Register(status.Name, reporter)
		fetcher.RegisterBulkListener(status.Name, reporter.BulkUpdateBundleStatus)
	}
	if err := s.manager.Start(ctx); err != nil {
		return err
	}
	s.mu.Lock()
	s.policy = s.store.active.Load().policy
	s.mu.Unlock()

	for name, schedule := range s.settings.schedules {
		p := newPoller(fetcher.Loaders()[name], schedule)
		fetcher.Register(p, func(st bundle.Status) {
			if st.Name == name {
				p.signalFetchFinished()
			}
		})
		s.pollers[name] = p
		s.running.Go(func() { p.run(ctx, func() { s.endOverdueFetch(name) }) })
	}
	if s.decisions != nil {
		s.running.Go(func() { s.decisions.run(ctx) })
	}
	return nil
}

func (s *Service) awaitPolicy(ctx context.Context) error {
	if s.settings.onlyFiles() {
		// One round for each, since a bundle may need those that load after it.
		for range s.store.expected {
			if p, _ := s.Refresh(ctx); p != nil {
				return nil
			}
		}
		_, err := s.State()
		return errors.Join(err, ctx.Err())
	}
	for {
		p, problem := s.State()
		if p != nil {
			return nil
		}
		if problem != nil {
			s.log.Warn("waiting for a first good bundle; nothing is enforced yet", "error", problem)
		}
		select {
		case <-s.changed:
		case <-ctx.Done():
			return errors.Join(fmt.Errorf("stopped while waiting for a first good bundle: %w", ctx.Err()), problem)
		}
	}
}

// recordFetch takes the result of one attempt to fetch a bundle.
func (s *Service) recordFetch(st bundle.Status) {
	problem := st.Message
	for _, err := range st.Errors {
		problem += "\n" + err.Error()
	}
	next := s.store.active.Load().policy

	s.mu.Lock()
	defer s.mu.Unlock()
	if next == s.policy && problem == s.problems[st.Name] {
		return
	}
	if problem == "" {
		s.settings.syncKept(st.Name)
	}
	s.policy, s.problems[st.Name] = next, problem
	s.signalChanged()
}

// endOverdueFetch announces the end of an overdue fetch, even one that brought nothing new.
func (s *Service) endOverdueFetch(name string) {
	s.mu.Lock()
	defer s.mu.Unlock()
	if isClosed(s.overdue[name]) {
		delete(s.overdue, name)
		s.signalChanged()
	}
}

func (s *Service) signalChanged() {
	select {
	case s.changed <- struct{}{}:
	default:
	}
}

// State returns the latest good policy, which is the same pointer until the
// bundles' content changes. The error says why it may be out of date.
func (s *Service) State() (*policy.Policy, error) {
	s.mu.Lock()
	defer s.mu.Unlock()
	var errs []error
	for _, name := range s.store.expected {
		if problem := s.problems[name]; problem != "" {
			errs = append(errs, fmt.Errorf("bundle %s: %s", name, strings.TrimSpace(problem)))
		}
		if fetch := s.overdue[name]; fetch != nil && !isClosed(fetch) {
			errs = append(errs, fmt.Errorf("bundle %s has not arrived yet", name))
		}
	}
	return s.policy, errors.Join(errs...)
}

// Changed has a value when State may have changed. It is for one reader.
func (s *Service) Changed() <-chan struct{} { return s.changed }

// Refresh fetches the bundles now, and returns the State after that. A fetch that
// outlasts ctx goes on, and is an error of the State until it ends.
func (s *Service) Refresh(ctx context.Context) (*policy.Policy, error) {
	fetches := map[string]<-chan struct{}{}
	for name, p := range s.pollers {
		fetches[name] = p.request()
	}
	for name, fetch := range fetches {
		select {
		case <-fetch:
		case <-s.pollers[name].stopped:
		case <-ctx.Done():
		}
	}
	s.mu.Lock()
	maps.DeleteFunc(fetches, func(_ string, fetch <-chan struct{}) bool { return isClosed(fetch) })
	maps.Copy(s.overdue, fetches)
	s.mu.Unlock()
	return s.State()
}

// Sources names each bundle and where it comes from, without credentials.
func (s *Service) Sources() []string { return slices.Clone(s.settings.sources) }

// Stop ends the polling, and gives the last reports a moment to be sent.
func (s *Service) Stop() {
	ctx, cancel := context.WithTimeout(context.Background(), stopTimeout)
	defer cancel()
	s.cancel()
	s.running.Wait()
	// The decision log's plugin waits for an upload in progress, whatever ctx says.
	stopped := make(chan struct{})
	go func() {
		defer close(stopped)
		s.manager.Stop(ctx)
	}()
	select {
	case <-stopped:
	case <-ctx.Done():
		s.log.Warn("stopping before the last status report or decision log was sent")
	}
}
