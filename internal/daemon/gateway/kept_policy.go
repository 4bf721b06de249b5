package gateway

import (
	"errors"
	"fmt"
	"io/fs"
	"sync"

	"aggfw/internal/daemon/admin"
	"aggfw/policy"
)

// A keptPolicy stores the last good policy from files in the folder policy.keep, so that
// an edit which a reload refused cannot stop the next start. A nil one keeps nothing.
type keptPolicy struct {
	folder string

	mu      sync.Mutex
	failure error
}

// load returns the kept policy, in place of files that were refused. Without one, the
// error is loadErr.
func (k *keptPolicy) load(loadErr error) (*policy.Policy, error) {
	p, err := policy.LoadKept(k.folder)
	switch {
	case errors.Is(err, fs.ErrNotExist):
		return nil, loadErr
	case err != nil:
		return nil, errors.Join(loadErr, fmt.Errorf("the kept policy cannot stand in: %w", err))
	}
	return p, nil
}

// save records an error as a finding, since it must not stop the gateway from enforcing.
func (k *keptPolicy) save(p *policy.Policy) {
	if k == nil {
		return
	}
	err := p.Keep(k.folder)
	k.mu.Lock()
	defer k.mu.Unlock()
	k.failure = err
}

func (k *keptPolicy) findings() []admin.Finding {
	if k == nil {
		return nil
	}
	k.mu.Lock()
	defer k.mu.Unlock()
	if k.failure == nil {
		return nil
	}
	return withCause(admin.Finding{
		Check: admin.CheckConfig, Message: "the policy in force is not kept, so after a bad edit aggfw would start on an older one, or not at all",
		Cure: "let the gateway's user write to " + k.folder + ", or change policy.keep; then run aggfw reload",
	}, k.failure)
}
