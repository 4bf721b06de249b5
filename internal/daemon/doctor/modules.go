package doctor

import (
	"compress/gzip"
	"fmt"
	"io"
	"io/fs"
	"path"
	"regexp"
	"slices"
	"strings"

	"aggfw/internal/daemon/admin"
)

// A module is a part of the kernel, by its name and its option in the kernel's config.
type module struct{ name, option string }

var (
	nftQueue = module{"nft_queue", "NFT_QUEUE"}
	// The kernel does not load this one on demand for a table of the family inet.
	xtQueue = module{"xt_NFQUEUE", "NETFILTER_XT_TARGET_NFQUEUE"}
)

// A requirement is met if all the modules of one of its alternatives can load.
type requirement struct {
	purpose      string
	alternatives [][]module
}

func requirementsOf(g Gateway, hasBridge bool) []requirement {
	one := func(purpose, name, option string) requirement {
		return requirement{purpose, [][]module{{{name, option}}}}
	}
	requirements := []requirement{
		one("its table", "nf_tables", "NF_TABLES"),
		one("its queues", "nfnetlink_queue", "NETFILTER_NETLINK_QUEUE"),
		{"sending packets to its queues", [][]module{{nftQueue}, {{"nft_compat", "NFT_COMPAT"}, xtQueue}}},
		one("choosing a worker", "nft_hash", "NFT_HASH"),
		one("reject", "nft_reject_inet", "NFT_REJECT_INET"),
	}
	if g.Conntrack {
		requirements = append(requirements, one("reassembling fragments", "nft_ct", "NFT_CT"))
	}
	if hasBridge && g.inspects("forward") {
		requirements = append(requirements, one("bridged traffic", "nft_fib_inet", "NFT_FIB_INET"), one("bridged traffic", "nft_limit", "NFT_LIMIT"))
	}
	return requirements
}

// missingModules goes by the kernel's files, since to try a module would load it.
func missingModules(root fs.FS, requirements []requirement) (findings []admin.Finding) {
	k := readKernel(root)
	for _, n := range requirements {
		var missing, causes, cures []string
		for _, alternative := range n.alternatives {
			for _, m := range alternative {
				if o, found := k.loadProblemOf(m); found {
					missing, causes, cures = append(missing, m.name), append(causes, m.name+" "+o.cause), append(cures, o.cure)
					break
				}
			}
		}
		if len(missing) == len(n.alternatives) {
			findings = append(findings, problem("module",
				fmt.Sprintf("aggfw cannot start: it needs the kernel module %s for %s: %s", strings.Join(missing, " or "), n.purpose, strings.Join(causes, ", and ")),
				strings.Join(slices.Compact(cures), "; or ")))
		}
	}
	return findings
}

// A kernel is what a host's files say of the running kernel. A container may show
// few of them.
type kernel struct {
	root    fs.FS
	release string
	config  string
	// folder has its modules, builtIn lists those in the kernel, and index the others.
	folder, builtIn, index string
	modprobeConfig         string
}

func readKernel(root fs.FS) *kernel {
	k := &kernel{root: root, release: strings.TrimSpace(readText(root, "proc/sys/kernel/osrelease"))}
	k.folder = path.Join("lib/modules", k.release)
	k.builtIn, k.index = readText(root, k.folder+"/modules.builtin"), readText(root, k.folder+"/modules.dep")
	k.config = readText(root, "boot/config-"+k.release)
	if z, err := gzip.NewReader(strings.NewReader(readText(root, "proc/config.gz"))); err == nil {
		text, _ := io.ReadAll(z)
		k.config = string(text)
	}
	for _, dir := range []string{"etc", "run", "usr/lib"} {
		files, _ := fs.Glob(root, dir+"/modprobe.d/*.conf")
		for _, file := range files {
			k.modprobeConfig += readText(root, file) + "\n"
		}
	}
	return k
}

// readText returns "" for a file that cannot be read.
func readText(root fs.FS, name string) string {
	text, _ := fs.ReadFile(root, name)
	return string(text)
}

func exists(root fs.FS, name string) bool {
	_, err := fs.Stat(root, name)
	return err == nil
}

type loadProblem struct{ cause, cure string }

// loadProblemOf returns what keeps a module from loading. If the files do not say, it
// assumes that the module loads.
func (k *kernel) loadProblemOf(m module) (_ loadProblem, found bool) {
	option := "\nCONFIG_" + m.option
	if exists(k.root, "sys/module/"+m.name) || strings.Contains(k.builtIn, "/"+m.name+".ko") || strings.Contains(k.config, option+"=y") {
		return loadProblem{}, false
	}
	name := strings.ReplaceAll(m.name, "_", "[-_]")
	file := regexp.MustCompile(`(?m)^(\S*/` + name + `\.ko[.a-z]*):`).FindStringSubmatch(k.index)
	// The kernel asks for a module by an alias, which is what a blacklist stops.
	forbidden := regexp.MustCompile(`(?m)^\s*(blacklist\s+` + name + `|install\s+` + name + `\s+\S*(true|false))\s*$`)
	installed, _ := fs.Glob(k.root, "lib/modules/*/modules.dep")
	switch {
	case k.config != "" && !strings.Contains(k.config, option+"=m"):
		return loadProblem{"is not built for this kernel", "boot a kernel with CONFIG_" + m.option}, true
	case k.index != "" && (file == nil || !exists(k.root, path.Join(k.folder, file[1]))):
		return loadProblem{"is not in /" + k.folder, "install the kernel's full set of modules, or boot a kernel with CONFIG_" + m.option}, true
	case k.config == "" && k.index == "":
		return loadProblem{}, false
	case k.index == "" && len(installed) > 0:
		return loadProblem{"went with /" + k.folder + ", as after an upgrade of the kernel", "reboot into the installed kernel"}, true
	case strings.HasPrefix(readText(k.root, "proc/sys/kernel/modules_disabled"), "1"):
		return loadProblem{"may not load under kernel.modules_disabled", "name " + m.name + " in /etc/modules-load.d, and reboot"}, true
	case forbidden.MatchString(k.modprobeConfig):
		return loadProblem{"is forbidden in modprobe.d", "remove the line that names " + m.name + " from /etc/modprobe.d"}, true
	case m == xtQueue:
		return loadProblem{"is not loaded", "modprobe " + m.name + ", and name it in /etc/modules-load.d"}, true
	}
	return loadProblem{}, false
}
