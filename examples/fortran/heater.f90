! A simulated heater. The filter infers the temperature of its core from a noisy reading of its
! casing, both in kelvins above the room. Prints the run as CSV.
!
!     cc -O2 -c $(pysysid config --cflags --sources)
!     gfortran pysysid_kalman.f90 heater.f90 *.o -o heater
program heater
  use, intrinsic :: iso_c_binding, only: c_double, c_int, c_size_t, c_sizeof
  use pysysid_kalman
  implicit none

  integer, parameter :: dp = c_double
  integer(c_size_t), parameter :: n = 2, m = 1, p = 1
  real(dp), parameter :: A(n, n) = reshape([0.90_dp, 0.10_dp, &
                                            0.05_dp, 0.92_dp], [n, n], order=[2, 1])
  real(dp), parameter :: B(n, m) = reshape([1, 0], [n, m])
  real(dp), parameter :: C(p, n) = reshape([0, 1], [p, n])
  real(dp), parameter :: Q(n, n) = reshape([0.01_dp, 0.0_dp, 0.0_dp, 0.0_dp], [n, n])
  real(dp), parameter :: R(p, p) = 0.04_dp
  real(dp), parameter :: P0(n, n) = reshape([100, 0, 0, 100], [n, n])

  real(dp), allocatable :: filter(:)
  real(dp) :: truth(n), x(n), u(m), y(p)
  integer :: k

  allocate (filter(psi_kalman_size(n, m, p) / c_sizeof(0.0_dp) + 1))
  call check(psi_kalman_init(filter, n, m, p, PSI_FORM_AUTO, PSI_SIMD_AUTO))
  call check(psi_kalman_set_dynamics(filter, transpose(A), transpose(B), Q))
  call check(psi_kalman_set_sensor(filter, C=transpose(C), R=R))
  call check(psi_kalman_set_prior(filter, P0=P0))

  call random_init(repeatable=.true., image_distinct=.false.)
  truth = [12, 3]
  print '(a)', 'y,u,estimated_core,estimated_casing,core,casing'
  do k = 1, 100
    u = merge(2, 0, mod(k, 40) < 20)
    y = matmul(C, truth) + noise(R(1, 1))
    call check(psi_kalman_step(filter, y, u, x))
    print '(*(g0.12, :, ","))', y, u, x, truth
    truth = matmul(A, truth) + matmul(B, u) + [noise(Q(1, 1)), 0.0_dp]
  end do

contains

  ! Uniform noise of zero mean.
  real(dp) function noise(variance)
    real(dp), intent(in) :: variance
    call random_number(noise)
    noise = sqrt(12 * variance) * (noise - 0.5_dp)
  end function

  subroutine check(status)
    integer(c_int), intent(in) :: status
    if (status /= PSI_OK) error stop status
  end subroutine
end program
