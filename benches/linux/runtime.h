// SPDX-License-Identifier: MIT OR Apache-2.0

// What Linux's trees need of a kernel, at the least cost. Each guard keeps out a header of Linux's
// own user-space harness, which is made for finding bugs.

#include <linux/types.h>
#include <linux/bug.h>
#include <linux/kernel.h>
#include <linux/gfp.h>
#include <asm/barrier.h>
#include <stdlib.h>

#define __init

// A spinlock: one locked instruction to take it, and a store to drop it.
#define __LINUX_SPINLOCK_H_

typedef struct {
	int held;
} spinlock_t;

static inline void spin_lock(spinlock_t *lock)
{
	while (unlikely(__atomic_exchange_n(&lock->held, 1, __ATOMIC_ACQUIRE)))
		while (__atomic_load_n(&lock->held, __ATOMIC_RELAXED)) {
#ifdef __x86_64__
			__builtin_ia32_pause();
#endif
		}
}

static inline void spin_unlock(spinlock_t *lock)
{
	__atomic_store_n(&lock->held, 0, __ATOMIC_RELEASE);
}

#define __SPIN_LOCK_UNLOCKED(lock) { 0 }
#define spin_lock_init(lock) ((lock)->held = 0)
#define spin_lock_bh spin_lock
#define spin_lock_irq spin_lock
#define spin_unlock_bh spin_unlock
#define spin_unlock_irq spin_unlock
#define spin_lock_irqsave(lock, flags) spin_lock(lock)
#define spin_unlock_irqrestore(lock, flags) spin_unlock(lock)
#define spin_lock_nested(lock, class) spin_lock(lock)

// A slab: a list of free objects for each thread, cut from large blocks that are never returned.
#define _TOOLS_SLAB_H
#define SLAB_PANIC 0

enum { BLOCK = 256 << 10, SLABS = 3 };

struct list_lru;
struct kmem_cache {
	size_t size;
	void (*construct)(void *);
	int number;
};

static __thread void *free_objects[SLABS];
// The bytes that this thread has allocated and not freed.
static __thread size_t bytes;

// A free object's link is its second word, which no constructor cares about.
static inline void push_object(const struct kmem_cache *slab, void *object)
{
	((void **)object)[1] = free_objects[slab->number];
	free_objects[slab->number] = object;
}

static __attribute__((cold, __noinline__)) void refill(const struct kmem_cache *slab)
{
	char *block = aligned_alloc(4096, BLOCK);

	if (!block)
		abort();
	for (size_t at = BLOCK / slab->size; at--;) {
		if (slab->construct)
			slab->construct(block + at * slab->size);
		push_object(slab, block + at * slab->size);
	}
}

static inline void *kmem_cache_alloc(const struct kmem_cache *slab, gfp_t flags)
{
	if (unlikely(!free_objects[slab->number]))
		refill(slab);
	void **object = free_objects[slab->number];

	free_objects[slab->number] = object[1];
	bytes += slab->size;
	return flags & __GFP_ZERO ? memset(object, 0, slab->size) : object;
}

static inline void kmem_cache_free(const struct kmem_cache *slab, void *object)
{
	bytes -= slab->size;
	push_object(slab, object);
}

static inline int kmem_cache_alloc_bulk(const struct kmem_cache *slab, gfp_t flags, size_t count,
					void **objects)
{
	for (size_t at = 0; at < count; at++)
		objects[at] = kmem_cache_alloc(slab, flags);
	return count;
}

static inline void kmem_cache_free_bulk(const struct kmem_cache *slab, size_t count, void **objects)
{
	for (size_t at = 0; at < count; at++)
		if (objects[at])
			kmem_cache_free(slab, objects[at]);
}

// The maple tree's is the only slab that Linux's files create.
static struct kmem_cache maple_slab = { .number = 0 };

#define kmem_cache_create(name, bytes, ...) (maple_slab.size = (bytes), &maple_slab)
#define kfree(node) kmem_cache_free(&maple_slab, node)
#define kmem_cache_alloc_lru(slab, lru, flags) kmem_cache_alloc(slab, flags)

// RCU. A read section is free, and so is a grace period: no case has a lookup beside an update, so
// what an update retires is freed as soon as it ends.
#define _RCUPDATE_H

struct rcu_head {
	struct rcu_head *next;
	void (*func)(struct rcu_head *);
};

static __thread struct rcu_head *retired;

static inline void call_rcu(struct rcu_head *head, void (*func)(struct rcu_head *))
{
	*head = (struct rcu_head){ retired, func };
	retired = head;
}

static inline void free_retired(void)
{
	for (struct rcu_head *head; (head = retired);) {
		retired = head->next;
		head->func(head);
	}
}

static void free_maple_node(struct rcu_head *head);

#define kfree_rcu(node, member) call_rcu(&(node)->member, free_maple_node)
#define rcu_read_lock() barrier()
#define rcu_read_unlock() barrier()
#define rcu_dereference(pointer) __atomic_load_n(&(pointer), __ATOMIC_RELAXED)
#define rcu_dereference_raw rcu_dereference
#define rcu_dereference_check(pointer, condition) rcu_dereference(pointer)
#define rcu_dereference_protected(pointer, condition) (pointer)
#define rcu_assign_pointer(pointer, value) __atomic_store_n(&(pointer), value, __ATOMIC_RELEASE)
#define RCU_INIT_POINTER(pointer, value) ((pointer) = (value))
