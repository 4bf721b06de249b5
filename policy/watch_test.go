package policy

import (
	"os"
	"testing"
	"time"
)

func logging(reason string) string { return inSegment + `log contains "` + reason + `"` }

func swapLink(t *testing.T, target, link string) {
	t.Helper()
	must(t, os.Symlink(target, link+"_tmp"))
	must(t, os.Rename(link+"_tmp", link))
}

// Each layout is written three times: before the watch, and twice under it, since
// a watch that sticks to the first file would see only one change.
func TestWatchFollowsEveryWayOfSaving(t *testing.T) {
	for name, c := range map[string]struct {
		path string
		save func(t *testing.T, version string)
	}{
		"in place": {"p", func(t *testing.T, v string) { files{"p/a.rego": logging(v)}.write(t, ".") }},
		"an editor's rename": {"a.rego", func(t *testing.T, v string) {
			files{".a.rego.swp": logging(v)}.write(t, ".")
			must(t, os.Rename(".a.rego.swp", "a.rego"))
		}},
		"a link to a file elsewhere": {"p", func(t *testing.T, v string) {
			files{"store/a": logging(v), "p/README": ""}.write(t, ".")
			if v == "0" {
				swapLink(t, "../store/a", "p/a.rego")
			}
		}},
		"a swapped link to a file": {"a.rego", func(t *testing.T, v string) {
			files{v: logging(v)}.write(t, ".")
			swapLink(t, v, "a.rego")
		}},
		"a swapped link above the folder": {"current/p", func(t *testing.T, v string) {
			files{v + "/p/a.rego": logging(v)}.write(t, ".")
			swapLink(t, v, "current")
		}},
		"a ConfigMap": {"p", func(t *testing.T, v string) {
			files{"p/.." + v + "/a.rego": logging(v)}.write(t, ".")
			swapLink(t, ".."+v, "p/..data")
			if v == "0" {
				swapLink(t, "..data/a.rego", "p/a.rego")
			}
		}},
		"a folder that is made again": {"etc/p", func(t *testing.T, v string) {
			must(t, os.RemoveAll("etc"))
			files{"etc/p/a.rego": logging(v)}.write(t, ".")
		}},
		"new subfolders": {"p", func(t *testing.T, v string) {
			files{map[string]string{"0": "p/a.rego", "1": "p/x/y/b.rego", "2": "p/x/y/c.rego"}[v]: logging(v)}.write(t, ".")
		}},
		"a removal": {"p", func(t *testing.T, v string) {
			if v == "0" {
				files{"p/a.rego": logging("a"), "p/1.yaml": "a: 1", "p/2.yaml": "b: 2"}.write(t, ".")
			} else {
				must(t, os.Remove("p/"+v+".yaml"))
			}
		}},
	} {
		t.Run(name, func(t *testing.T) {
			t.Chdir(t.TempDir())
			c.save(t, "0")
			seen := make(chan string, 64)
			must(t, Watch(t.Context(), []string{c.path}, func() {
				if p, err := Load([]string{c.path}); err == nil {
					seen <- p.Revision()
				}
			}))
			for _, version := range []string{"1", "2"} {
				c.save(t, version)
				want, err := Load([]string{c.path})
				must(t, err)
				for got, limit := "", time.After(time.Minute); got != want.Revision(); {
					select {
					case got = <-seen:
					case <-limit:
						t.Fatalf("version %s was not noticed", version)
					}
				}
			}
		})
	}
}
