// SPDX-License-Identifier: MIT OR Apache-2.0

/*
 * The C side of the sample. It builds a list, runs the Rust side on a kernel
 * thread for each CPU, checks the results, and restarts the machine.
 */

#define pr_fmt(fmt) "smp-mm: " fmt

#include <linux/completion.h>
#include <linux/init.h>
#include <linux/kthread.h>
#include <linux/list.h>
#include <linux/reboot.h>
#include <linux/sched.h>
#include <linux/wait_bit.h>

#define CPUS 4
/* Item i belongs to CPU i % CPUS, so neighbours have different removers. */
#define ITEMS_PER_CPU 8
#define ITEMS (CPUS * ITEMS_PER_CPU)
#define WRITERS 2

struct item {
	u64 trips;
	struct list_head link;
};

enum lookup { REFUSED, HIT, FREED_BY_FREEZE, FREED_BY_PUT, LOOKUP_KINDS };

/* Defined in Rust. */
void sample_requeue(struct list_head *head, struct item *items, size_t stride, size_t count);
void sample_remove(struct item *item);
enum lookup sample_lookup(bool evict);
u32 sample_page_count(void);
bool sample_read(void);
void sample_write(void);
u32 sample_writes(void);

/* Called from Rust. */
void harness_wait(size_t key, bool (*unchanged)(const void *), const void *word);
void harness_wake(size_t key);
void harness_nap(void);

static LIST_HEAD(shared);
static struct item items[ITEMS];
static atomic_t lookups[LOOKUP_KINDS], reads, writes, sleeps, wakes;

/* The wait has no timeout, so a lost wake-up stops the boot. */
void harness_wait(size_t key, bool (*unchanged)(const void *), const void *word)
{
	unsigned long switches = current->nvcsw;

	wait_var_event((void *)key, !unchanged(word));
	if (current->nvcsw != switches)
		atomic_inc(&sleeps);
}

void harness_wake(size_t key)
{
	atomic_inc(&wakes);
	wake_up_var((void *)key);
}

void harness_nap(void)
{
	schedule_timeout_uninterruptible(1);
}

struct race {
	void (*step)(int cpu, u64 round);
	/* Every thread goes on until all have done this many rounds. */
	u64 floor;
	u64 rounds[CPUS];
	atomic_t behind;
	struct completion exited;
};

static int race_thread(void *data)
{
	struct race *race = data;
	int cpu = smp_processor_id();

	while (atomic_read(&race->behind)) {
		race->step(cpu, race->rounds[cpu]);
		if (++race->rounds[cpu] == race->floor)
			atomic_dec(&race->behind);
		cond_resched();
	}
	complete(&race->exited);
	return 0;
}

static void run_race(struct race *race)
{
	int cpu;

	atomic_set(&race->behind, CPUS);
	init_completion(&race->exited);
	for (cpu = 0; cpu < CPUS; cpu++)
		if (IS_ERR(kthread_run_on_cpu(race_thread, race, cpu, "smp-mm/%u")))
			panic("cannot start a thread on CPU %d", cpu);
	for (cpu = 0; cpu < CPUS; cpu++)
		wait_for_completion(&race->exited);
}

/* Each CPU's first item leaves for good in its first round. */
static void list_step(int cpu, u64 round)
{
	preempt_disable();
	if (!round)
		sample_remove(&items[cpu]);
	sample_requeue(&shared, &items[CPUS + cpu], CPUS, ITEMS_PER_CPU - 1);
	preempt_enable();
}

/* A control, which CONFIG_DEBUG_LIST must catch. */
static bool break_list;

static int __init set_break_list(char *unused)
{
	break_list = true;
	return 1;
}
__setup("smp_mm_break_list", set_break_list);

static void check_list(void)
{
	static struct race race = { .step = list_step, .floor = 20000 };
	struct item *item, *next;
	u64 removals = 0;
	int i, left = 0;

	for (i = 0; i < ITEMS; i++)
		list_add_tail(&items[i].link, &shared);
	run_race(&race);

	list_for_each_entry_reverse(item, &shared, link) {
		i = item - items;
		WARN(i < CPUS || i >= ITEMS, "item %d is on the list", i);
		WARN_ON(item->trips != race.rounds[i % CPUS]);
		WARN_ON(++left > ITEMS - CPUS);
		removals += item->trips;
	}
	WARN_ON(left != ITEMS - CPUS);

	if (break_list)
		shared.prev->prev = &shared;
	/* Each deletion checks the links on both sides. */
	list_for_each_entry_safe(item, next, &shared, link)
		list_del(&item->link);
	WARN_ON(!list_empty(&shared));
	pr_info("list: %llu removals, %d items intact\n", removals, left);
}

static void page_step(int cpu, u64 round)
{
	enum lookup result;

	preempt_disable();
	result = sample_lookup(round % 4 == 0);
	preempt_enable();
	atomic_inc(&lookups[result]);
}

static void check_page_ref(void)
{
	static struct race race = { .step = page_step, .floor = 500000 };

	run_race(&race);
	WARN_ON(sample_page_count() != 1);
	WARN_ON(!atomic_read(&lookups[FREED_BY_FREEZE]) || !atomic_read(&lookups[FREED_BY_PUT]));
	pr_info("PageRef: %u hits, %u refused, %u freed by a freeze, %u by a last put\n",
		atomic_read(&lookups[HIT]), atomic_read(&lookups[REFUSED]),
		atomic_read(&lookups[FREED_BY_FREEZE]), atomic_read(&lookups[FREED_BY_PUT]));
}

static void vma_step(int cpu, u64 round)
{
	if (cpu < WRITERS) {
		sample_write();
		atomic_inc(&writes);
		/* Long enough that both writers are sometimes away. */
		schedule_timeout_uninterruptible(3 + cpu);
	} else if (sample_read()) {
		atomic_inc(&reads);
	} else {
		harness_nap();
	}
}

static void check_vm_refcnt(void)
{
	static struct race race = { .step = vma_step, .floor = 50 };

	run_race(&race);
	WARN_ON(sample_writes() != atomic_read(&writes));
	WARN_ON(!atomic_read(&reads) || !atomic_read(&sleeps) || !atomic_read(&wakes));
	pr_info("VmRefcnt: %d reads, %d writes, %d writer sleeps, %d wake-ups\n",
		atomic_read(&reads), atomic_read(&writes), atomic_read(&sleeps),
		atomic_read(&wakes));
}

static int __init run_sample(void)
{
	if (num_online_cpus() != CPUS)
		panic("the sample needs %d CPUs", CPUS);
	check_list();
	check_page_ref();
	check_vm_refcnt();
	if (!test_taint(TAINT_WARN))
		pr_info("passed on %d cpus\n", CPUS);
	/* There is no root file system to go on to. */
	emergency_restart();
	return 0;
}
late_initcall(run_sample);
