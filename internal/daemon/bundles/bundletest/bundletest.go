// Package bundletest gives tests bundles made by the real "opa build", and a
// control plane to serve them.
package bundletest

import (
	"bytes"
	"compress/gzip"
	"crypto/ecdsa"
	"crypto/elliptic"
	"crypto/rand"
	"crypto/sha256"
	"crypto/x509"
	"encoding/json"
	"encoding/pem"
	"fmt"
	"io"
	"net/http"
	"os"
	"os/exec"
	"path/filepath"
	"slices"
	"strings"
	"sync"
	"testing"
	"time"

	"aggfw/internal/testbed/testenv"
)

func check(tb testing.TB, err error) {
	tb.Helper()
	if err != nil {
		tb.Fatal(err)
	}
}

// Build returns the bundle that "opa build" makes of some files.
func Build(tb testing.TB, revision string, files map[string]string, args ...string) []byte {
	tb.Helper()
	dir, out := tb.TempDir(), filepath.Join(tb.TempDir(), "bundle.tar.gz")
	for name, text := range files {
		check(tb, os.MkdirAll(filepath.Dir(filepath.Join(dir, name)), 0o755))
		check(tb, os.WriteFile(filepath.Join(dir, name), []byte(text), 0o644))
	}
	cmd := exec.Command(testenv.Tool(tb, "opa"), append([]string{"build", "--bundle", ".", "--revision", revision, "--output", out}, args...)...)
	cmd.Dir = dir
	if text, err := cmd.CombinedOutput(); err != nil {
		tb.Fatalf("opa build: %v\n%s", err, text)
	}
	built, err := os.ReadFile(out)
	check(tb, err)
	return built
}

// Stripping returns the files of a policy that strips one option.
func Stripping(name string) map[string]string {
	return map[string]string{"strip.rego": fmt.Sprintf("package aggfw.option\n\nstrip contains \"no %s\" if input.option.name == %[1]q\n", name)}
}

// A Key is the two files of an ES256 key pair.
type Key struct{ Private, Public string }

// NewKey makes a key pair.
func NewKey(tb testing.TB) Key {
	tb.Helper()
	key, err := ecdsa.GenerateKey(elliptic.P256(), rand.Reader)
	check(tb, err)
	private, err := x509.MarshalPKCS8PrivateKey(key)
	check(tb, err)
	public, err := x509.MarshalPKIXPublicKey(key.Public())
	check(tb, err)
	dir := tb.TempDir()
	k := Key{filepath.Join(dir, "private.pem"), filepath.Join(dir, "public.pem")}
	check(tb, os.WriteFile(k.Private, pem.EncodeToMemory(&pem.Block{Type: "PRIVATE KEY", Bytes: private}), 0o600))
	check(tb, os.WriteFile(k.Public, pem.EncodeToMemory(&pem.Block{Type: "PUBLIC KEY", Bytes: public}), 0o644))
	return k
}

// Sign returns the arguments that make Build sign with the key.
func (k Key) Sign() []string { return []string{"--signing-alg", "ES256", "--signing-key", k.Private} }

// A Status is the part of a status report that tests look at.
type Status struct {
	Labels  map[string]string `json:"labels"`
	Bundles map[string]struct {
		Revision string `json:"active_revision"`
		Message  string `json:"message"`
	} `json:"bundles"`
}

// A Decision is one event of a decision log.
type Decision struct {
	ID      string `json:"decision_id"`
	Path    string `json:"path"`
	Bundles map[string]struct {
		Revision string `json:"revision"`
	} `json:"bundles"`
	Input  json.RawMessage `json:"input"`
	Result json.RawMessage `json:"result"`
}

// A ControlPlane is an HTTP handler that serves bundles under /bundles/, with ETags,
// and keeps the reports that it is sent. The zero value has no bundles.
type ControlPlane struct {
	mu        sync.Mutex
	bundles   map[string][]byte
	requests  []string
	statuses  []Status
	decisions []Decision
}

// Publish makes a bundle the current one of its name.
func (p *ControlPlane) Publish(name string, bundle []byte) {
	p.mu.Lock()
	defer p.mu.Unlock()
	if p.bundles == nil {
		p.bundles = map[string][]byte{}
	}
	p.bundles["/bundles/"+name] = bundle
}

func (p *ControlPlane) ServeHTTP(w http.ResponseWriter, r *http.Request) {
	body, err := io.ReadAll(r.Body)
	p.mu.Lock()
	defer p.mu.Unlock()
	p.requests = append(p.requests, r.Method+" "+r.URL.Path)
	switch bundle, found := p.bundles[r.URL.Path]; {
	case err != nil:
	case found:
		w.Header().Set("ETag", fmt.Sprintf(`"%x"`, sha256.Sum256(bundle)))
		http.ServeContent(w, r, "", time.Time{}, bytes.NewReader(bundle))
	case strings.HasPrefix(r.URL.Path, "/status"):
		var s Status
		err = json.Unmarshal(body, &s)
		p.statuses = append(p.statuses, s)
	case r.URL.Path == "/logs":
		var events []Decision
		var z *gzip.Reader
		if z, err = gzip.NewReader(bytes.NewReader(body)); err == nil {
			err = json.NewDecoder(z).Decode(&events)
		}
		p.decisions = append(p.decisions, events...)
	default:
		http.NotFound(w, r)
	}
	if err != nil {
		http.Error(w, err.Error(), http.StatusBadRequest)
	}
}

// Requests returns the method and path of each request so far.
func (p *ControlPlane) Requests() []string { return snapshot(p, &p.requests) }

// Statuses returns the status reports so far.
func (p *ControlPlane) Statuses() []Status { return snapshot(p, &p.statuses) }

// Decisions returns the logged decisions so far.
func (p *ControlPlane) Decisions() []Decision { return snapshot(p, &p.decisions) }

func snapshot[T any](p *ControlPlane, list *[]T) []T {
	p.mu.Lock()
	defer p.mu.Unlock()
	return slices.Clone(*list)
}
